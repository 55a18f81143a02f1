"""What a fit returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._types import Array, Label
from ..analysis.fitted_models import FittedModels
from ..analysis.run import MethodFit
from ..diagnostics import Diagnostics
from ..errors import DataError, SpecificationError
from ..inference.covariance import Covariance
from ..inference.description import FitDescription
from ..report import methods, sections
from ..report.frames import LabelledEstimates, tidy
from ..report.tables import ShowsSummary, Summary
from ..report.text import percent
from ..synthesis import effects
from ..synthesis.effects import EFFECTS, PooledEffects
from ..synthesis.estimates import Estimates
from ..synthesis.weights import StudyWeights, WeightsLike, resolve_weights
from . import hypotheses
from .grid import EffectGrid
from .probed import Probed
from .saving import Saved


class Results(LabelledEstimates, ShowsSummary, Probed, Saved):
    """A meta-mediation analysis, from `MetaMediation.fit`, `pool_imputations` or `load`.

    `params` and the other statsmodels attributes describe the pooled ``nie``, ``nde``, ``te``
    and ``prop_mediated`` on the difference scale, with ``a=1`` and studies weighted equally.
    `summary_frame` gives them under other choices, and `effect` gives one of them study by study.
    """

    def __init__(
        self,
        theta: Array,
        covariance: Covariance,
        description: FitDescription,
        fitted: FittedModels | None = None,
        *,
        between: Array | None = None,
    ) -> None:
        self._layout = description.layout
        self._theta = np.array(theta, dtype=float)
        self._covariance, self._description, self._fitted = covariance, description, fitted
        self._between = between
        shape = self._layout.shape
        if self._theta.shape != shape or covariance.size != self._theta.size:
            raise DataError(
                f"θ has shape {self._theta.shape} and a covariance of size {covariance.size}, "
                f"but the studies call for shape {shape}."
            )

        self._layout.check_finite(self._theta)

    @classmethod
    def _of(cls, fit: MethodFit) -> Results:
        """The results for a fit's only target."""
        (only,) = fit.targets
        return cls(only.theta, fit.covariance, only.description, only.models)

    @property
    def _sizes(self) -> dict[Label, int]:
        return {study.label: study.rows for study in self._description.studies}

    def _weights(self, weights: WeightsLike) -> StudyWeights:
        return resolve_weights(weights, self._layout, self._sizes)

    def _on_scale(self, scale: str) -> Estimates:
        theta = Estimates(self._theta.ravel(), self._covariance, self._between)
        return effects.on_scale(theta, scale, self._layout)

    def _pooled(self, scale: str, a: int, weights: WeightsLike) -> Estimates:
        return PooledEffects(self._on_scale(scale), [self._weights(weights)], scale, a)

    @cached_property
    def _estimates(self) -> Estimates:
        return self._pooled("difference", 1, "uniform")

    @property
    def _index(self) -> pd.Index:
        return pd.Index(EFFECTS)

    @property
    def theta(self) -> pd.Series:
        """The target's mean outcome (θ) under treatment ``a``, with the mediator of ``a_star``.

        It is indexed by ``outcome_study, mediator_study, a, a_star``.
        """
        return pd.Series(self._theta.ravel(), self._layout.labels, name="theta", copy=True)

    @property
    def cov_theta(self) -> pd.DataFrame:
        """The covariance of `theta`."""
        index = self._layout.labels
        return pd.DataFrame(self._covariance.matrix(), index, index, copy=True)

    @property
    def nobs(self) -> int:
        """Rows in the analysis, the target's included."""
        return self._description.nobs

    @property
    def nuisance(self) -> Mapping[str, Any]:
        """The fitted models, as in ``res.nuisance["outcome"][study]``."""
        return self._require_fit("nuisance")

    def diagnostics(self) -> Diagnostics:
        """Overlap, weights, balance and missingness by study."""
        return self._require_fit("diagnostics()").diagnostics()

    def _require_fit(self, wanted: str) -> FittedModels:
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
        return EffectGrid._of(cells, self._description, name, scale)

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
        order: Iterable[Label] | None = None,
    ) -> Summary:
        """Any warnings, the studies, the pooled effects, and the heterogeneity of one effect.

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
        order : list of labels, optional
            The studies to list first. The rest follow the categories of a categorical study
            column, or else natural order, in which 2 comes before 12.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        pooled, summary = self._pooled(scale, a, weights), Summary()
        summary.add_facts("Meta-mediation analysis", sections.fit_facts(self._description))
        summary.add_warnings(*self._description.doubts)
        summary.add_notes(*self._description.notes)
        if self._between is not None:
            shares = map(percent, pooled.missing_information[:3])
            summary.add_notes(
                f"{len(self._between)} imputations are pooled by Rubin's rules. The fraction of "
                "missing information is {} for the indirect, {} for the direct and {} for the "
                "total effect. Tests and the effects' intervals allow for the number of "
                "imputations; ANOVA intervals do not.".format(*shares)
            )
        cells = self.effect(effect, scale, a)
        rank = cells._rank(order)
        sections.add_studies(summary, self._description, rank)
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
        cells._add_heterogeneity(summary, weights, alpha, grid, rank)
        return summary

    def methods(
        self, *, scale: str = "difference", a: int = 1, weights: WeightsLike = "uniform"
    ) -> str:
        """A paragraph for a paper, on what was estimated, in whom and how.

        Parameters
        ----------
        scale, a, weights
            As in `summary`.

        Returns
        -------
        str
        """
        estimated_df = bool(np.isfinite(self._pooled(scale, a, weights).df).any())
        return methods.paragraph(self._description, scale, a, weights, estimated_df)
