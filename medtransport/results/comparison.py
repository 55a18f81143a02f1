"""Several estimators on the same data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from ..errors import SpecificationError, check_choice, suggestion
from ..report import plots, sections
from ..report.description import METHOD_NAMES
from ..report.frames import select
from ..report.tables import ShowsSummary, Summary
from ..synthesis.effects import EFFECTS
from ..synthesis.weights import WeightsLike
from .fit import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Comparison(ShowsSummary, Mapping[str, Results]):
    """A read-only mapping from method to `Results`, from `MetaMediation.compare`."""

    def __init__(self, fits: Mapping[str, Results]) -> None:
        if not fits:
            raise SpecificationError("A comparison needs at least one method.")
        self._fits = dict(fits)

    def __getitem__(self, method: str) -> Results:
        if method not in self._fits:
            raise KeyError(f"{method!r} was not fitted. {suggestion(method, self._fits)}")
        return self._fits[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> pd.DataFrame:
        """Each method's `Results.summary_frame`, indexed by ``method, effect``."""
        frames = {
            method: fit.summary_frame(alpha, scale=scale, a=a, weights=weights)
            for method, fit in self.items()
        }
        return pd.concat(frames, names=["method"])

    def summary(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> Summary:
        """The pooled effects by method; the arguments are those of `Results.summary`."""
        frame = self.summary_frame(alpha, scale=scale, a=a, weights=weights)
        descriptions = {
            METHOD_NAMES.get(method, method): fit._description for method, fit in self.items()
        }
        summary = Summary()
        sections.add_shared_facts(summary, "Meta-mediation estimators compared", descriptions)
        sections.add_shared_notes(summary, descriptions)
        sections.add_definitions(summary, scale, a)
        named = frame.rename(METHOD_NAMES, level="method")
        sections.add_stacked_effects(summary, named, "Estimator", scale, weights, alpha)
        summary.add_notes(
            "The estimators rely on different models. A gap between them that is large against "
            "the standard errors suggests a wrong model or weak overlap."
        )
        return summary

    def plot(
        self,
        effect: str = "nie",
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw one pooled effect by method.

        Parameters
        ----------
        effect, scale, a, weights, alpha
            As in `Results.summary`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("effect", effect, EFFECTS)
        frame = self.summary_frame(alpha, scale=scale, a=a, weights=weights)
        rows = select(frame, "effect", effect).rename(METHOD_NAMES)
        return plots.forest(rows, "Estimator", sections.effect_title(effect, scale), alpha, ax)
