"""The questions that a result answers about its own untestable assumptions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from ..analysis.sensitivity import Probe
from ..errors import SpecificationError, check_choice
from ..synthesis.effects import EFFECTS
from ..synthesis.weights import WeightsLike
from .sensitivity import Sensitivity

if TYPE_CHECKING:
    from .fit import Results


@dataclass(frozen=True)
class EValue:
    """The risk ratios by which a hidden confounder could explain an effect away.

    Attributes
    ----------
    estimate : float
        The E-value of the pooled ratio.
    interval : float
        That of its confidence limit nearer to 1; it is 1 if the interval includes 1.
    """

    estimate: float
    interval: float


class Probed:
    """The sensitivity methods of `Results`."""

    def sensitivity(
        self,
        assumption: str = "confounding",
        values: Iterable[float] | float | None = None,
        *,
        arm: str = "both",
    ) -> Sensitivity:
        """The results if an untestable assumption failed by stated amounts, in every study.

        It needs a fit of GLMs under density integration, with the HC3 or the sandwich covariance.

        Parameters
        ----------
        assumption : {"confounding", "missing_outcome", "missing_mediator"}
            For confounding of the mediator and the outcome, a value is ρ, the correlation of
            their unexplained parts. For the others it is δ, by which missing values exceed
            observed ones like them on the scale of their model's link. Only
            ``"missing_outcome"`` allows a mediator with more than two categories.
        values : array_like, optional
            By default ρ runs from -0.9 to 0.9, and δ to between one and two and a half residual
            standard deviations either way.
        arm : {"both", "treated", "control"}
            The arm whose missing values differ.

        Returns
        -------
        Sensitivity
        """
        fit = cast("Results", self)
        if fit._fitted is None:
            raise SpecificationError(
                "sensitivity() needs the fitted models and their rows, and these results were "
                "loaded, pooled or built from summaries. Call it on what fit() returns, or use "
                "evalue()."
            )
        probe = Probe(fit._theta, fit._covariance, fit._description, fit._fitted, assumption, arm)
        return Sensitivity._of(fit, probe, assumption, arm, values)

    def evalue(
        self,
        effect: str = "nie",
        *,
        alpha: float = 0.05,
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> EValue:
        """The E-value of a pooled effect on the ratio scale.

        A hidden confounder needs about this risk ratio, with both the mediator and the outcome,
        to explain the effect away. For a natural effect that is an approximation. It needs no
        rows, only mean outcomes that are positive.

        Parameters
        ----------
        effect : {"nie", "nde", "te"}
        alpha, a, weights
            As in `summary`.

        Returns
        -------
        EValue
        """
        check_choice("effect", effect, EFFECTS[:3])
        fit = cast("Results", self)
        if not (fit._theta > 0).all():
            raise SpecificationError(
                "An E-value belongs to a ratio of risks or of positive means, and some of these "
                "mean outcomes are 0 or less. Use sensitivity()."
            )
        frame = fit.summary_frame(alpha, scale="ratio", a=a, weights=weights)
        ratio, lower, upper = frame.loc[effect][["estimate", "lower", "upper"]]
        return EValue(_evalue(ratio), _evalue(min(max(1.0, lower), upper)))


def _evalue(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio)
    return float(ratio + math.sqrt(ratio * (ratio - 1)))
