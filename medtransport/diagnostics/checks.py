"""Overlap, weights, balance and missingness, study by study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimators.transport import Transport
from ..report.axes import make_axes, plain_labels
from ..report.tables import ShowsSummary, Summary
from ..report.text import percent
from . import tables
from .weights import positivity_message, spreads

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_SYMBOLS = {"outcome": "Ω", "mediator": "W"}
_FORMATS = {
    **dict.fromkeys(["Target covered", "Mediator covered", "Largest share"], percent),
    **dict.fromkeys(["Propensity min", "Propensity max"], "{:.3f}".format),
    **dict.fromkeys(["Total", "Before", "After"], "{:.2f}".format),
    "Effective size": "{:,.0f}".format,
}
_NOTES = (
    "Target covered is the share of the target within the study's range of membership odds. "
    "Mediator covered is the share of all observed mediators within the range of both arms.",
    "W makes an arm stand for the target, and Ω also gives it another study's mediator. An "
    "effective size far below the rows, or a total far from 1, signals weak overlap.",
    "Imbalance is the distance from the target's mean in standard deviations, before and "
    "after weighting by W. Above about 0.1 after, enrich the membership or propensity formula.",
    "An outcome is unused where it is observed but the mediator is not.",
)


class Diagnostics(ShowsSummary):
    """Checks on how well each study can stand for the target, from `Results.diagnostics`.

    Attributes
    ----------
    overlap : pandas.DataFrame
        By study. ``target_covered`` is the share of the target whose odds of being in the study
        are no lower than those of all its own rows. ``propensity_min`` and ``propensity_max``
        bound the fitted probability of treatment. ``mediator_covered`` is the share of all
        observed mediators that lie within what both arms of an outcome study have seen.
    weights : pandas.DataFrame
        By study, arm and weight (``"outcome"`` for Ω, ``"mediator"`` for W), at the worst cell:
        ``rows``, ``effective_size``, the ``largest_share`` of one row, the ``total`` over the
        target's size, which should be near 1, and the rows ``capped`` by ``trim``.
    balance : pandas.DataFrame
        By study, arm and covariate: the difference from the target's mean, in the target's
        standard deviations, ``before`` and ``after`` weighting by W.
    missingness : pandas.DataFrame
        By study: ``rows``, rows ``dropped`` before the analysis, ``mediator_missing``,
        ``outcome_missing`` although the mediator is observed, and ``outcome_unused`` because
        the mediator is missing.
    """

    def __init__(self, transport: Transport) -> None:
        with np.errstate(all="ignore"):
            found = [s for symbol in "ΩW" for s in spreads(transport, symbol)]
            self.overlap = tables.overlap(transport)
            self.balance = tables.balance(transport)
        self.weights = tables.weights(transport, found)
        self.missingness = tables.missingness(transport)
        self._target = str(transport.nuisance.target.label)
        self._warning = positivity_message(transport, found)

    def summary(self) -> Summary:
        """The tables, each at its worst for every study."""
        missing = self.missingness.rename(columns={"outcome_missing": "only outcome missing"})
        weights = _worse_arm(self.weights).rename(index=_SYMBOLS, level="weight")
        frames = {
            f"Overlap with the target, {self._target}": self.overlap,
            "Weights, in each study's worse arm": weights,
        }
        if len(self.balance):
            frames["Largest covariate imbalance"] = _largest_imbalance(self.balance)
        summary = Summary()
        for title, frame in (frames | {"Missing data": missing}).items():
            names = list(map(_heading, frame.index.names))
            summary.add_frame(title, frame.rename(columns=_heading).rename_axis(names), _FORMATS)
        summary.add_notes(self._warning or "", *_NOTES)
        return summary

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot overlap, effective sample size and balance by study, in `ax`'s place if given."""
        figure, frame = make_axes(ax, (11, 1.9 + 0.32 * len(self.overlap)))
        # The axes only hold the place of the three panels.
        place = frame.get_subplotspec() or figure.add_gridspec()[0]
        frame.remove()
        cells = place.subgridspec(1, 3)
        panels = [figure.add_subplot(cell) for cell in (cells[0], cells[1], cells[2])]
        worse = _worse_arm(self.weights)
        kept = (worse["effective_size"] / worse["rows"]).unstack("weight")
        largest = self.balance.abs().groupby(level="study").max()
        contents = {
            "Share covered": {
                "target": self.overlap["target_covered"],
                "mediator": self.overlap["mediator_covered"],
            },
            "Effective share of rows": {"W": kept["mediator"], "Ω": kept["outcome"]},
            "Largest imbalance (SD)": {
                "weighted": largest["after"],
                "unweighted": largest["before"],
            },
        }
        position = np.arange(len(self.overlap))
        for panel, (title, series) in zip(panels, contents.items(), strict=True):
            for (label, values), style in zip(series.items(), ("o", "x"), strict=True):
                panel.plot(
                    values.reindex(self.overlap.index), position, style, label=label, clip_on=False
                )
            panel.set(
                xlabel=title,
                ylim=(len(self.overlap) - 0.5, -0.5),
                xlim=(0, None if "SD" in title else 1),
            )
            panel.set_yticks(
                position, plain_labels(self.overlap.index) if panel is panels[0] else []
            )
            panel.grid(axis="y", alpha=0.3)
            panel.spines[["top", "right"]].set_visible(False)
            panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        panels[-1].axvline(0.1, color="grey", linestyle=":")
        return figure


def _heading(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _worse_arm(weights: pd.DataFrame) -> pd.DataFrame:
    efficiency = (weights["effective_size"] / weights["rows"]).fillna(0)
    worst = efficiency.groupby(level=["study", "weight"]).idxmin()
    return weights.loc[list(worst)].droplevel("a")


def _largest_imbalance(balance: pd.DataFrame) -> pd.DataFrame:
    by_study = balance.abs().fillna(np.inf).groupby(level="study")
    worst = by_study["after"].idxmax().map(lambda key: key[-1])
    return by_study.max().assign(worst_after=worst)
