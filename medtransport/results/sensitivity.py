"""The results of a fit as one untestable assumption fails by more and more."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from ..analysis.sensitivity import Probe
from ..errors import SpecificationError, check_choice, listing
from ..estimators.sensitivity import DEPARTURES
from ..report import sensitivity as report
from ..report.frames import select, tidy
from ..report.tables import ShowsSummary, Summary
from ..synthesis.effects import EFFECTS, PooledEffects, contrasts
from ..synthesis.estimates import Estimates
from ..synthesis.weights import StudyWeights, WeightsLike
from .saving import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .fit import Results

#: The effects that have a point of no effect of their own.
_TIPPING = EFFECTS[:3]


@dataclass(frozen=True, repr=False)
class TippingPoint:
    """The values nearest to 0 at which an effect vanishes; NaN if there is none in the range.

    Attributes
    ----------
    estimate : float
        Where the estimate reaches no effect.
    interval : float
        Where its confidence interval does; 0 if the fit's own interval includes no effect.
    """

    estimate: float
    interval: float

    def __repr__(self) -> str:
        shown = ("none in range" if math.isnan(x) else f"{x:.4g}" for x in vars(self).values())
        return "TippingPoint(estimate={}, interval={})".format(*shown)


class Sensitivity(ShowsSummary, Saved):
    """A sensitivity analysis, from `Results.sensitivity`.

    ``sensitivity[value]`` is the full `Results` at any value, and iterating gives `values`.
    """

    def __init__(
        self,
        fits: Mapping[float, Results],
        assumption: str,
        arm: str,
        benchmarks: Mapping[str, float],
        tipping: Mapping[str, Sequence[float | None]],
    ) -> None:
        self.assumption, self.arm, self._benchmarks = assumption, arm, dict(benchmarks)
        self._fits, self._values = dict(fits), sorted(fits)
        self._tipping = {
            key: TippingPoint(*np.array(pair, dtype=float).tolist())
            for key, pair in tipping.items()
        }
        self._source: tuple[Results, Probe] | None = None
        self._means: dict[tuple[float, str, bytes], Estimates] = {}

    @classmethod
    def _of(cls, fit: Results, probe: Probe, assumption: str, arm: str, values: Any) -> Sensitivity:
        new = cls({}, assumption, arm, probe.benchmarks(), {})
        if values is None:
            values = probe.default_values()
        values = [values] if isinstance(values, str) or not np.iterable(values) else values
        new._source, new._values = (fit, probe), sorted({new._checked(x) for x in values})
        if not new._values:
            raise SpecificationError("values is empty. Leave it out for the default range.")
        return new

    def _header(self) -> dict[str, Any]:
        """As JSON can hold them, the constructor's arguments besides the `Results` at `values`."""
        for effect in _TIPPING:
            self.tipping_point(effect)
        tipping = {
            key: [None if math.isnan(x) else x for x in vars(point).values()]
            for key, point in self._tipping.items()
        }
        facts = {"assumption": self.assumption, "arm": self.arm, "benchmarks": self._benchmarks}
        return facts | {"tipping": tipping}

    @property
    def values(self) -> np.ndarray:
        """The values of ρ or δ that tables and plots show, in order."""
        return np.array(self._values)

    @property
    def benchmarks(self) -> pd.Series:
        """The ρ that each covariate would cause if it were left out; empty for δ.

        It is the product of the covariate's partial correlations with the mediator and with the
        outcome, averaged over the outcome studies.
        """
        index = pd.Index(list(self._benchmarks), name="covariate")
        return pd.Series(list(self._benchmarks.values()), index, dtype=float, name="rho")

    def __iter__(self) -> Iterator[float]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, value: float) -> Results:
        value = self._checked(value)
        value = next((x for x in self._values if math.isclose(x, value, rel_tol=1e-12)), value)
        if value in self._fits:
            return self._fits[value]
        fit, probe = self._require_source(f"The value {value:g}")
        at_value = probe.theta(value), probe.covariance(value), probe.description(value)
        found = type(fit)(*at_value, fit._fitted)
        return self._fits.setdefault(value, found) if value in self._values else found

    def _checked(self, value: object) -> float:
        kind = DEPARTURES[self.assumption]
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
        if abs(number) < kind.bound:
            return number + 0.0
        rule = "a correlation strictly between -1 and 1" if kind.bound == 1 else "a finite number"
        raise SpecificationError(f"{kind.symbol} must be {rule}, not {listing([value])}.")

    def _require_source(self, wanted: str) -> tuple[Results, Probe]:
        if self._source is None:
            raise SpecificationError(
                f"{wanted} needs the fitted models and their rows, which a saved analysis does not "
                f"hold. It has the values {listing(f'{x:g}' for x in self._values)}. Fit the model "
                "again, and call sensitivity()."
            )
        return self._source

    def _pooled(
        self, values: Sequence[float], scale: str, a: int, weights: WeightsLike
    ) -> list[Estimates]:
        """The four pooled effects at each value, without the covariance of the whole grid."""
        if self._source is None:
            return [self[value]._pooled(scale, a, weights) for value in values]
        fit, probe = self._source
        resolved, single = fit._weights(weights), [StudyWeights.uniform(1, 1)]
        keys = {value: (value, scale, resolved.cells.tobytes()) for value in values if value}
        if new := [value for value, key in keys.items() if key not in self._means]:
            self._means.update(
                zip(map(keys.__getitem__, new), probe.pooled(new, scale, resolved), strict=True)
            )
        return [
            PooledEffects(self._means[keys[value]], single, scale, a)
            if value
            else fit._pooled(scale, a, weights)
            for value in values
        ]

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> pd.DataFrame:
        """`Results.summary_frame` at each of `values`, indexed by ``value, effect``."""
        pooled = self._pooled(self._values, scale, a, weights)
        frames = [tidy(each, pd.Index(EFFECTS), scale, alpha) for each in pooled]
        return pd.concat(frames, keys=self._values, names=["value", "effect"])

    def tipping_point(
        self,
        effect: str = "nie",
        *,
        alpha: float = 0.05,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> TippingPoint:
        """Solve for the values at which a pooled effect, and its interval, reach no effect.

        The search covers the range of `values`, and 0.

        Parameters
        ----------
        effect : {"nie", "nde", "te"}
        alpha, scale, a, weights
            As in `Results.summary`.

        Returns
        -------
        TippingPoint
        """
        check_choice("effect", effect, _TIPPING)
        fit = self._source[0] if self._source else self[self._values[0]]
        resolved, row = fit._weights(weights), EFFECTS.index(effect)
        key = (
            f"{effect} {alpha} {scale} {a} {resolved.outcome.tolist()} {resolved.mediator.tolist()}"
        )
        if key not in self._tipping:
            _, probe = self._require_source("A tipping point with these options")
            start, *_ = self._pooled([0.0, *self._values], scale, a, weights)
            sign = np.sign(start.values[row])

            def estimate(value: float) -> float:
                return sign * contrasts(a)[effect] @ probe.pooled_values(value, scale, resolved)[0]

            def limit(value: float) -> float:
                return min(sign * self._pooled([value], scale, a, weights)[0].conf_int(alpha)[row])

            self._tipping[key] = TippingPoint(*(_first_root(f, self) for f in (estimate, limit)))
        return self._tipping[key]

    def summary(
        self,
        alpha: float = 0.05,
        *,
        effect: str = "nie",
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> Summary:
        """One pooled effect at each value, the benchmarks, and a sentence on the tipping points.

        The arguments are those of `tipping_point`.
        """
        curve, first = self._curve(effect, alpha, scale, a, weights), self._values[0]
        description = (
            self._source[1].description(first) if self._source else self[first]._description
        )
        return report.summary(curve, description, a, weights)

    def plot(
        self,
        effect: str = "nie",
        *,
        alpha: float = 0.05,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a pooled effect and its band against the value, with tipping points and benchmarks.

        It returns the figure, and draws on `ax` if given; the rest is as in `tipping_point`.
        """
        return report.plot(self._curve(effect, alpha, scale, a, weights), ax)

    def _curve(
        self, effect: str, alpha: float, scale: str, a: int, weights: WeightsLike
    ) -> report.Curve:
        point = self.tipping_point(effect, alpha=alpha, scale=scale, a=a, weights=weights)
        frame = select(
            self.summary_frame(alpha, scale=scale, a=a, weights=weights), "effect", effect
        )
        return report.Curve(
            self.assumption, self.arm, effect, scale, alpha, frame, self.benchmarks, **vars(point)
        )


def _first_root(function: Callable[[float], float], values: Iterable[float]) -> float:
    """Where a function first falls to 0, going out from 0 both ways; the values bracket it."""
    function, nearest = cache(function), math.inf
    if function(0.0) <= 0:
        return 0.0
    inner = {True: 0.0, False: 0.0}
    for value in sorted(filter(None, values), key=abs):
        start, inner[value > 0] = inner[value > 0], value
        if abs(start) < abs(nearest) and function(start) > 0 >= function(value):
            root = optimize.brentq(function, start, value, xtol=1e-9 * abs(value))
            nearest = min(nearest, root, key=abs)
    return nearest if math.isfinite(nearest) else math.nan
