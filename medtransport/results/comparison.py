"""Several estimators on the same data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ..errors import SpecificationError, check_choice
from ..estimators.methods import METHODS
from ..report import plots, sections
from ..report.frames import select
from ..report.tables import Summary
from ..synthesis.effects import EFFECTS
from ..synthesis.weights import WeightsLike
from .collection import FitCollection
from .fit import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Comparison(FitCollection[str]):
    """A read-only mapping from method to `Results`, from `MetaMediation.compare`."""

    _title, _unknown = "Meta-mediation estimators compared", "was not fitted"
    _level, _heading = "method", "Estimator"

    def __init__(self, fits: Mapping[str, Results]) -> None:
        if not fits:
            raise SpecificationError("A comparison needs at least one method.")
        self._fits = dict(fits)

    def _shown(self, label: str) -> str:
        return METHODS[label].title if label in METHODS else label

    def _conclude(self, summary: Summary, scale: str, a: int, weights: WeightsLike) -> None:
        summary.add_notes(
            "The estimators rely on different models. A gap between them that is large against "
            "the standard errors suggests a wrong model or weak overlap."
        )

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
        rows = select(frame, "effect", effect).rename(self._shown)
        return plots.forest(rows, self._heading, sections.effect_title(effect, scale), alpha, ax)
