"""The summary and the figure of a sensitivity analysis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ..estimators.sensitivity import DEPARTURES
from ..inference.description import FitDescription
from . import sections
from .axes import ACCENT, DARK, make_axes, plain, ratio_ticks
from .tables import Summary, TextTable
from .text import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED_BENCHMARKS = 3


@dataclass(frozen=True)
class Curve:
    """One pooled effect as a tidy frame by value, with its two tipping points."""

    assumption: str
    arm: str
    effect: str
    scale: str
    alpha: float
    frame: pd.DataFrame
    benchmarks: pd.Series
    estimate: float
    interval: float

    @property
    def symbol(self) -> str:
        return DEPARTURES[self.assumption].symbol

    @property
    def title(self) -> str:
        return sections.effect_title(self.effect, self.scale)

    @property
    def meaning(self) -> str:
        """What a value is, as a noun phrase."""
        if self.assumption == "confounding":
            return "the correlation of the unexplained parts of mediator and outcome"
        where = f" in the {self.arm} arm" * (self.arm != "both")
        return f"the excess of missing over observed {self.assumption.partition('_')[2]}s{where}"

    @property
    def strongest(self) -> pd.Series:
        """The benchmarks, largest in size first."""
        return self.benchmarks.sort_values(key=abs, ascending=False)


def summary(curve: Curve, description: FitDescription, a: int, weights: object) -> Summary:
    """The table of the effect by value; the last note is the conclusion."""
    found, facts = Summary(), sections.fit_facts(description)
    facts["Sensitivity"] = f"{curve.symbol} is {curve.meaning}"
    found.add_facts("Sensitivity analysis", facts)
    found.add_warnings(*description.doubts)
    found.add_notes(*description.notes)
    sections.add_definitions(found, curve.scale, a)
    title = f"{curve.title}, {sections.weights_phrase(weights)}"
    labels = [[f"{value:g}"] for value in curve.frame.index]
    sections.add_estimates(found, title, curve.frame, labels, [curve.symbol], curve.alpha)
    if len(curve.benchmarks):
        rows = [[name, f"{rho:.3f}"] for name, rho in curve.strongest.items()]
        title = "The ρ that each measured covariate would cause if it were left out"
        found.tables.append(TextTable(rows, ["Covariate", "ρ"], title))
    binary = [x.startswith("binomial") for x in (description.family, description.mediator_family)]
    if curve.assumption != "confounding":
        found.add_notes("δ is on the scale of the model's link, and the same in every study.")
    elif any(binary):
        found.add_notes(
            "For a binary variable ρ refers to the latent error behind it, while the benchmarks "
            "use its 0s and 1s and so tend to be too small."
            + " With both variables binary the analysis is an approximation."
            * all(binary)
        )
    found.add_notes(_conclusion(curve))
    return found


def _conclusion(curve: Curve) -> str:
    symbol, values = curve.symbol, [0.0, *curve.frame.index]
    null = "zero" if curve.scale == "difference" else "one"
    span = f"for any {symbol} from {min(values):g} to {max(values):g}"
    estimate = f"would reach {null} at {symbol} = {curve.estimate:.3g}"
    if math.isnan(curve.estimate):
        estimate = f"does not reach {null} {span}"
    interval = f"would include {null} at {symbol} = {curve.interval:.3g}"
    if math.isnan(curve.interval):
        interval = f"excludes {null} throughout that range"
    elif curve.interval == 0:
        interval = f"includes {null} already at {symbol} = 0"
    compared = "".join(
        f"; leaving out the strongest measured covariate, {name}, would cause ρ = {rho:.2g}"
        for name, rho in curve.strongest.iloc[:1].items()
    )
    return (
        f"With {symbol} {curve.meaning}, the pooled {curve.title.lower()} {estimate}, and its "
        f"{level(curve.alpha)} confidence interval {interval}{compared}."
    )


def plot(curve: Curve, ax: Axes | None) -> Figure:
    """The effect and its band, the tipping points on the line of no effect, and the benchmarks."""
    figure, ax = make_axes(ax, (6.8, 4.2))
    frame, null = curve.frame, float(curve.scale != "difference")
    band = f"{level(curve.alpha)} confidence band"
    ax.fill_between(
        frame.index, frame["lower"], frame["upper"], color=DARK, alpha=0.18, lw=0, label=band
    )
    ax.plot(frame.index, frame["estimate"], ".-", color=DARK, markersize=4)
    ax.axhline(null, color="0.4", linewidth=0.8)
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    points = {"Estimate": (curve.estimate, ACCENT), "Interval": (curve.interval, "white")}
    for name, (value, fill) in points.items():
        label = f"{name} reaches no effect at {curve.symbol} = {value:.3g}"
        if math.isnan(value):
            label = f"{name} has no tipping point in range"
        ax.plot(value, null, "o", color=ACCENT, markerfacecolor=fill, label=label)
    along = ax.get_xaxis_transform()
    for rank, (name, rho) in enumerate(curve.strongest.items()):
        # Benchmarks crowd around 0, so the strongest are named in the legend, not beside them.
        named = rank < _NAMED_BENCHMARKS
        label = f"Leaving out {plain(name, 24)}: ρ = {rho:.2g}" if named else ""
        marker, colour = ("^sD"[rank], "black") if named else ("|", "0.4")
        ax.plot(rho, 0.03, marker, color=colour, markersize=5, transform=along, label=label)
    if null:
        ax.set_yscale("log")
        ratio_ticks(ax.yaxis, *ax.get_ylim())
    ax.set(xlabel=f"{curve.symbol}, {curve.meaning}", ylabel=curve.title)
    ax.spines[["right", "top"]].set_visible(False)
    ax.legend(edgecolor="none", fontsize="small")
    return figure
