"""What a fit returns."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from . import archive, hypotheses
from ._types import Array, Label
from .covariance import Covariance
from .errors import DataError, SpecificationError, listing
from .grid import EffectGrid
from .record import Record
from .report import sections
from .report.frames import LabelledEstimates, tidy
from .report.tables import ShowsSummary, Summary
from .report.text import percent
from .synthesis import effects
from .synthesis.effects import EFFECTS, PooledEffects
from .synthesis.estimates import Estimates
from .synthesis.weights import Weights, WeightsLike, resolve_weights


class Results(LabelledEstimates, ShowsSummary):
    """A meta-mediation analysis, from `MetaMediation.fit`, `pool_imputations` or `load`.

    `params` and the other statsmodels attributes describe the pooled ``nie``, ``nde``, ``te``
    and ``prop_mediated`` on the difference scale, with ``a=1`` and studies weighted equally.
    `summary_frame` gives them under other choices, and `effect` gives one of them study by study.
    """

    def __init__(
        self,
        theta: Array,
        covariance: Covariance,
        record: Record,
        fitted: Any = None,
        *,
        between: Array | None = None,
    ) -> None:
        self._studies = record.outcome_studies, record.mediator_studies
        self._theta = np.array(theta, dtype=float)
        self._covariance, self._record, self._fitted = covariance, record, fitted
        self._between = between
        shape = (*map(len, self._studies), 2, 2)
        if self._theta.shape != shape or covariance.size != self._theta.size:
            raise DataError(
                f"θ has shape {self._theta.shape} and a covariance of size {covariance.size}, "
                f"but the studies call for shape {shape}."
            )
        if not np.isfinite(self._theta).all():
            row, column = np.argwhere(~np.isfinite(self._theta))[0, :2]
            raise DataError(
                f"The estimate for outcome study {listing([self._studies[0][row]])} with "
                f"mediator study {listing([self._studies[1][column]])} is not finite. "
                "Check their overlap with the target, or simplify the formulas."
            )

    @property
    def _sizes(self) -> dict[Label, int]:
        return {study.label: study.rows for study in self._record.studies}

    def _weights(self, weights: WeightsLike) -> Weights:
        return resolve_weights(weights, self._studies, self._sizes)

    def _on_scale(self, scale: str) -> Estimates:
        theta = Estimates(self._theta.ravel(), self._covariance, self._between)
        return effects.on_scale(theta, scale, self._studies)

    def _pooled(self, scale: str, a: int, weights: WeightsLike) -> Estimates:
        return PooledEffects(self._on_scale(scale), [self._weights(weights)], scale, a)

    @cached_property
    def _estimates(self) -> Estimates:
        return self._pooled("difference", 1, "uniform")

    @property
    def _index(self) -> pd.Index:
        return pd.Index(EFFECTS)

    @property
    def _theta_index(self) -> pd.Index:
        names = ["outcome_study", "mediator_study", "a", "a_star"]
        return pd.MultiIndex.from_product([*self._studies, [0, 1], [0, 1]], names=names)

    @property
    def theta(self) -> pd.Series:
        """The target's mean outcome (θ) under treatment ``a``, with the mediator of ``a_star``.

        It is indexed by ``outcome_study, mediator_study, a, a_star``.
        """
        return pd.Series(self._theta.ravel(), self._theta_index, name="theta", copy=True)

    @property
    def cov_theta(self) -> pd.DataFrame:
        """The covariance of `theta`."""
        index = self._theta_index
        return pd.DataFrame(self._covariance.matrix(), index, index, copy=True)

    @property
    def nobs(self) -> int:
        """Rows in the analysis, the target's included."""
        return self._record.nobs

    @property
    def nuisance(self) -> Mapping[str, Any]:
        """The fitted models, as in ``res.nuisance["outcome"][study]``."""
        return self._require_fit("nuisance").nuisance

    def diagnostics(self) -> Any:
        """Overlap, weights, balance and missingness by study."""
        return self._require_fit("diagnostics()").diagnostics()

    def _require_fit(self, wanted: str) -> Any:
        if self._fitted is None:
            raise SpecificationError(
                f"{wanted} needs the fitted models and their rows, which only the results that "
                "fit() returns hold. These were loaded, pooled or built from summaries."
            )
        return self._fitted

    def effect(self, name: str = "nie", scale: str = "difference", a: int = 1) -> EffectGrid:
        """One effect for every pairing of an outcome study with a mediator study.

        Parameters
        ----------
        name : {"nie", "nde", "te", "prop_mediated"}
            The natural indirect or direct effect, the total effect, or nie / te. On a ratio
            scale nie / te is the reciprocal of the direct effect, and not a proportion.
        scale : {"difference", "ratio", "odds_ratio"}
            A ratio needs every θ to be positive, and an odds ratio also below 1.
        a : {1, 0}
            The arm in which the indirect effect, θ(a, 1) - θ(a, 0), is taken. The direct effect
            is the rest of the total effect, θ(1, 1 - a) - θ(0, 1 - a).

        Returns
        -------
        EffectGrid
        """
        cells = effects.effect(self._on_scale(scale), name, scale, a)
        if not np.isfinite(cells.values).all():
            raise DataError(
                "The proportion mediated is undefined, since a total effect is exactly zero."
            )
        return EffectGrid._of(cells, self._record, name, scale)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses about `params`, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: text such as ``"nie = nde"``, a matrix R, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._estimates, r_matrix)

    def wald_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses about `params` jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: text such as ``"nie = 0, nde = 0"``, a matrix R, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            An F test, or a χ² test where the covariance is taken as known.
        """
        return hypotheses.wald_test(self._estimates, r_matrix)

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> pd.DataFrame:
        """The four pooled effects as a tidy frame.

        Parameters
        ----------
        alpha, scale, a, weights
            As in `summary`.

        Returns
        -------
        DataFrame
            Columns ``estimate, se, statistic, pvalue, lower, upper``. On a ratio scale the
            estimate and its limits are ratios, and ``se`` becomes ``se_log``.
        """
        return tidy(self._pooled(scale, a, weights), self._index.rename("effect"), scale, alpha)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        effect: str = "nie",
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
        grid: bool | None = None,
    ) -> Summary:
        """The studies, the pooled effects, and the heterogeneity of one effect.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        effect : {"nie", "nde", "te", "prop_mediated"}
            The effect whose grid, Wald tests and ANOVA are shown.
        scale, a
            As in `effect`.
        weights : str, dict or pair
            See `EffectGrid`.
        grid : bool, optional
            Whether to print the cells. By default they are printed if they fit.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        pooled, summary = self._pooled(scale, a, weights), Summary()
        summary.add_facts("Meta-mediation analysis", sections.fit_facts(self._record))
        summary.add_notes(*self._record.notes)
        if self._between is not None:
            shares = map(percent, pooled.missing_information[:3])
            summary.add_notes(
                f"{len(self._between)} imputations are pooled by Rubin's rules. The fraction of "
                "missing information is {} for the indirect, {} for the direct and {} for the "
                "total effect. Tests and the effects' intervals allow for the number of "
                "imputations; ANOVA intervals do not.".format(*shares)
            )
        sections.add_studies(summary, self._record)
        sections.add_definitions(summary, scale, a)
        sections.add_estimates(
            summary,
            sections.pooled_title(scale, weights),
            tidy(pooled, self._index, scale, alpha),
            [[sections.effect_label(name, scale)] for name in EFFECTS],
            ["Effect"],
            alpha,
            proportions=[name == "prop_mediated" and scale == "difference" for name in EFFECTS],
        )
        self.effect(effect, scale, a)._add_heterogeneity(summary, weights, alpha, grid)
        return summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write θ, its covariance and the summary's facts to a file that `load` reads.

        The file holds no individual rows, no nuisance models and no pickle. An existing file is
        replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
        """
        archive.write(path, self._theta, self._covariance, self._record, self._between)
