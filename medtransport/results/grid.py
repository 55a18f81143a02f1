"""One effect for every pairing of an outcome study with a mediator study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Label
from ..errors import DataError, SpecificationError, check_choice
from ..inference.description import FitDescription
from ..report import sections
from ..report.frames import LabelledEstimates, shown, tidy
from ..synthesis import anova
from ..synthesis.crossed import crossed_model
from ..synthesis.estimates import Estimates, Quotients
from ..synthesis.table import read_table
from ..synthesis.wald import heterogeneity, joint_obstacle
from ..synthesis.weights import SOURCES, StudyWeights, WeightsLike, resolve_weights
from .grid_output import GridOutput
from .hypotheses import WaldTest
from .pooled import BayesRandomEffects, PooledEffect, RandomEffects, RemlRandomEffects
from .saving import Saved

_KINDS = ("marginal", "joint")


class EffectGrid(LabelledEstimates, GridOutput, Saved):
    """An effect (ζ) for each of K outcome studies and P mediator studies.

    `Results.effect` returns one. The constructor is for estimates from elsewhere.

    Parameters
    ----------
    table : DataFrame
        The effects, with outcome studies as rows and mediator studies as columns. On a ratio
        scale, the ratios themselves.
    cov : array_like or DataFrame
        The covariance of the cells, row by row; on a ratio scale, of their logarithms. A frame
        indexed by (outcome study, mediator study) is matched by label.
    scale : {"difference", "ratio", "odds_ratio"}

    Notes
    -----
    On a ratio scale `table`, `margins`, `leave_one_out`, the summaries and the plots show
    ratios. Everything else refers to logarithms, like the coefficients of a logistic regression.

    Methods take ``weights`` as ``"uniform"``, ``"size"`` (rows per study), a dict from study to
    weight, or a pair of dicts or sequences for the outcome and the mediator studies. Weights
    are rescaled to sum to one and treated as fixed.
    """

    def __init__(self, table: pd.DataFrame, cov: Any, *, scale: str = "difference") -> None:
        self._cells, self._studies = read_table(table, cov, scale)
        self._scale = scale
        self._name: str | None = None
        self._description: FitDescription | None = None
        axes = [x for x in pd.DataFrame(table).axes if isinstance(x, pd.CategoricalIndex)]
        self._order = tuple(label for axis in axes for label in axis.categories)

    @classmethod
    def _of(
        cls, cells: Estimates, description: FitDescription, name: str, scale: str
    ) -> EffectGrid:
        grid = cls.__new__(cls)
        grid._cells, grid._studies = cells, description.layout
        grid._description, grid._name, grid._scale = description, name, scale
        grid._order = description.order
        return grid

    @property
    def _estimates(self) -> Estimates:
        return self._cells

    @property
    def _index(self) -> pd.Index:
        return pd.MultiIndex.from_product(self._studies, names=[f"{s}_study" for s in SOURCES])

    @property
    def _title(self) -> str:
        return sections.effect_title(self._name, self._scale)

    @property
    def _subject(self) -> str:
        """What the tests and the ANOVA are about."""
        return "log " * (self._scale != "difference") + self._title[0].lower() + self._title[1:]

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._studies[0]), len(self._studies[1])

    def _labels(self, source: str) -> pd.Index:
        return pd.Index(self._studies[SOURCES.index(source)], name=f"{source}_study")

    @property
    def _sizes(self) -> dict[Label, int] | None:
        return {s.label: s.rows for s in self._description.studies} if self._description else None

    @property
    def _doubts(self) -> tuple[str, ...]:
        return self._description.doubts if self._description else ()

    def _weights(self, weights: WeightsLike) -> StudyWeights:
        return resolve_weights(weights, self._studies, self._sizes)

    def _pool(self, weights: StudyWeights) -> Estimates:
        return self._cells.average(weights.cells[None])

    @property
    def table(self) -> pd.DataFrame:
        """The K × P effects; ratios, not logarithms, on a ratio scale."""
        values = shown(self._cells.values, self._scale).reshape(self._shape)
        return pd.DataFrame(values, self._labels("outcome"), self._labels("mediator"), copy=True)

    def pooled(self, weights: WeightsLike = "uniform") -> PooledEffect:
        """The weighted average of the cells.

        A proportion mediated is the pooled indirect effect over the pooled total effect.

        Parameters
        ----------
        weights : str, dict or pair
            See `EffectGrid`.

        Returns
        -------
        PooledEffect
        """
        pooled = self._pool(self._weights(weights))
        title = f"{self._title}, {sections.weights_phrase(weights)}"
        return PooledEffect(pooled, title, self._scale, self._doubts)

    def margins(
        self, source: str, weights: WeightsLike = "uniform", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each study's effect, averaged over the studies of the other kind.

        Parameters
        ----------
        source : {"mediator", "outcome"}
            Whether to average each column or each row.
        weights : str, dict or pair
        alpha : float

        Returns
        -------
        DataFrame
            One row per study, with the columns of `summary_frame`.
        """
        check_choice("source", source, SOURCES)
        means = self._cells.average(self._weights(weights).margins(source))
        return tidy(means, self._labels(source), self._scale, alpha)

    def test_heterogeneity(
        self, source: str, kind: str = "marginal", *, weights: WeightsLike = "uniform"
    ) -> WaldTest:
        """Test that the effect does not depend on the mediator study, or the outcome study.

        Parameters
        ----------
        source : {"mediator", "outcome"}
        kind : {"marginal", "joint"}
            Compare the studies' `margins`, or the cells within every row or column. The joint
            test's covariance is nearly singular, and it usually has much less power.
        weights : str, dict or pair
            The weights of the margins.

        Returns
        -------
        WaldTest
            If the test does not apply, its statistic is NaN and its ``reason`` says why.
        """
        check_choice("source", source, SOURCES)
        check_choice("kind", kind, _KINDS)
        resolved = self._weights(weights)
        other = SOURCES[1 - SOURCES.index(source)]
        scope = f"averaged over {other} studies" if kind == "marginal" else f"in each {other} study"
        null = f"All {source} studies give the same effect, {scope}."
        # The cells of an indirect effect, or of a path, are products.
        fit = self._description, self._name not in (None, "nde", "te", "prop_mediated")
        if len(self._labels(source)) == 1:
            reason = f"With one {source} study, a test between {source} studies does not apply."
        elif kind == "joint" and len(self._cells.values) > anova.MOST_CELLS:
            reason = f"Joint tests are not computed for more than {anova.MOST_CELLS:,} cells."
        elif not (test := heterogeneity(self._cells, resolved, source, kind, *fit)).df:
            reason = (
                f"A test between {source} studies does not apply: their differences have no "
                "sampling variance, as when they share one model."
            )
        elif kind == "marginal" or not (reason := joint_obstacle(test, self._description)):
            return WaldTest(null, *test)
        return WaldTest(null, reason=reason)

    def anova(self, weights: WeightsLike = "uniform", *, alpha: float = 0.05) -> pd.DataFrame:
        """Split the weighted variance of the cells by source.

        Parameters
        ----------
        weights : str, dict or pair
        alpha : float

        Returns
        -------
        DataFrame
            Rows ``outcome`` (ξ²), ``mediator`` (η²), ``interaction`` and ``total`` (τ²).
            ``variance`` is the plug-in value and ``share`` its fraction of the total;
            ``corrected`` subtracts the expected sampling noise, down to zero; ``lower`` and
            ``upper`` bound the true value. Above 2,500 cells the last two rows have no limits.
            For a proportion mediated, the table describes the spread of the cells' own ratios.
            Each row is corrected by itself, so ``total`` can lie below a part. Summaries and
            plots show the sum of the corrected parts instead, with their shares of it.
        """
        resolved = self._weights(weights)
        plugin, corrected = anova.components(self._cells, resolved)
        lower, upper = anova.intervals(self._cells, resolved, alpha).T
        columns = {"variance": plugin, "corrected": corrected, "share": anova.shares(plugin)}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, list(anova.COMPONENTS))

    def random_effects(
        self,
        method: str = "reml",
        on: str = "margins",
        *,
        prior_scale: float | Mapping[str, float] | None = None,
    ) -> RandomEffects:
        """Treat the outcome and mediator studies as samples from two populations of studies.

        Parameters
        ----------
        method : {"reml", "bayes"}
        on : {"margins", "cells"}
            Fit the row and column means, or all cells. The cells' covariance is nearly
            singular, which tends to make the second underestimate the variances.
        prior_scale : float or dict, optional
            For ``"bayes"``, the scale of the half-normal priors of both standard deviations, or
            ``{"outcome": ..., "mediator": ...}``. The default is twice the square root of the
            variance between cells plus their mean sampling variance.

        Returns
        -------
        RandomEffects
            A Bayesian fit also has ``draws(size, rng)``.
        """
        check_choice("method", method, ("reml", "bayes"))
        check_choice("on", on, ("margins", "cells"))
        if isinstance(self._cells, Quotients):
            raise SpecificationError(
                "A random-effects mean of proportions mediated would be a mean of ratios, which "
                "one small total effect can dominate. Fit 'nie' and 'te', or use pooled()."
            )
        if method == "reml" and prior_scale is not None:
            raise SpecificationError("prior_scale applies only to method='bayes'.")
        smooth = self._description is not None and self._description.cov_type != "sandwich"
        model = crossed_model(self._cells, self._shape, on, smooth)
        facts = {
            "Effect": self._title,
            "Fitted to": "the {} of {} outcome and {} mediator studies".format(on, *self._shape),
        }
        if method == "reml":
            return RemlRandomEffects(model, min(self._shape) - 1, facts, self._scale)
        if prior_scale is None:
            prior_scale = 2 * np.sqrt(self._cells.values.var() + np.mean(self._cells.se**2))
        return BayesRandomEffects(model, prior_scale, facts, self._scale)

    def leave_one_out(
        self, weights: WeightsLike = "uniform", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The pooled effect and the heterogeneity without each study's row and column.

        Nothing is refitted, and the target stays the same.

        Parameters
        ----------
        weights : str, dict or pair
        alpha : float

        Returns
        -------
        DataFrame
            One row per omitted study: the columns of `summary_frame`, then the corrected
            ``outcome``, ``mediator``, ``interaction`` and ``total`` variances. The row is NaN
            for a study without which no cell is left.
        """
        full, rows = self._weights(weights), []
        labels = list(dict.fromkeys([*self._studies[1], *self._studies[0]]))
        for label in labels:
            w, q = (
                side * [study != label for study in studies]
                for side, studies in zip((full.outcome, full.mediator), self._studies, strict=True)
            )
            if w.any() and q.any():
                rest = StudyWeights(w / w.sum(), q / q.sum())
                row = tidy(self._pool(rest), pd.Index([label]), self._scale, alpha)
                row[list(anova.COMPONENTS)] = anova.components(self._cells, rest)[1][None]
                rows.append(row)
        if not rows:
            raise DataError("Leaving out any study leaves no cell; this needs more studies.")
        return pd.concat(rows).reindex(pd.Index(labels, name="omitted"))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per cell: ``estimate, se, statistic, pvalue, lower, upper``.

        On a ratio scale the estimate and its limits are ratios, and ``se`` becomes ``se_log``.
        """
        return tidy(self._cells, self._index, self._scale, alpha)
