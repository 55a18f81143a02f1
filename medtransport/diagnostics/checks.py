"""Overlap, weights, balance and missingness, study by study."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._types import Label
from ..errors import DataError
from ..estimators.transport import Transport
from ..report.tables import ShowsSummary, Summary
from ..report.text import natural_order, percent, pvalue
from . import tables
from .figure import draw
from .reach import extrapolation_message
from .unused_outcomes import UnusedOutcomes
from .weights import positivity_message, spreads

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _fixed(digits: int) -> Callable[[float], str]:
    return lambda value: "" if np.isnan(value) else f"{value:.{digits}f}"


_SYMBOLS = {"outcome": "Ω", "mediator": "W"}
_FORMATS = {
    **dict.fromkeys(["Target covered", "Mediator covered", "Largest share"], percent),
    **dict.fromkeys(["Propensity min", "Propensity max"], _fixed(3)),
    **dict.fromkeys(["Total", "Before", "After", "Largest weight"], _fixed(2)),
    "Effective size": "{:,.0f}".format,
    "P-value": pvalue,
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
_ON_EFFECTS = (
    "A study's own total effect is the difference between its arms in its own population: plain, "
    "then adjusted for the covariates, then from only the outcomes with a mediator, as in the "
    "analysis. If the mediator is missing at random, the last two agree; the p-value tests whether "
    "the unused outcomes look like the rest."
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
    censoring : pandas.DataFrame
        For a time to an event, by study: the ``events`` and the rows ``censored`` before the
        horizon, and the ``largest_weight`` and ``effective_size`` that censoring leads to.
    own_effects : pandas.DataFrame
        By outcome study, and empty unless some outcomes are unused: the difference between the
        arms in the study's own population, ``unadjusted``, adjusted for the covariates in
        ``all_outcomes``, and likewise in those ``with_mediator``, which the analysis uses.
        ``pvalue`` tests that the unused outcomes look like the rest of their arm.
    """

    def __init__(self, transport: Transport) -> None:
        data, sample = transport.data, transport.data.sample
        order = list(sample.order) or natural_order(sample.labels[: sample.n_sources])
        with np.errstate(all="ignore"):
            try:
                found, obstacle = [s for symbol in "ΩW" for s in spreads(transport, symbol)], None
            except DataError as error:
                # The G-formula can run where the weights' models cannot, and needs a look most.
                found, obstacle = (
                    [],
                    f"No weights could be formed, so what needs them is left out. {error}",
                )
            self.overlap = _in_order(tables.overlap(transport, bool(found)), order)
            self.balance = _in_order(tables.balance(transport, bool(found)), order)
            unused = UnusedOutcomes(data, everywhere=True)
        self.weights = _in_order(tables.weights(transport, found), order)
        self.missingness = _in_order(tables.missingness(transport), order)
        self.censoring = _in_order(tables.censoring(transport), order)
        self.own_effects = _in_order(unused.table(), order)
        self._overall = unused.overall() if unused.studies else pd.Series()
        self._target = str(transport.nuisance.target.label)
        self._warnings = (
            obstacle or positivity_message(transport, found),
            extrapolation_message(data, transport.nuisance.target),
            unused.obstacle or unused.message(),
        )

    def summary(self) -> Summary:
        """The tables, each at its worst for every study."""
        missing = self.missingness.rename(columns={"outcome_missing": "only outcome missing"})
        frames = {f"Overlap with the target, {self._target}": self.overlap}
        if len(self.weights):
            weights = _worse_arm(self.weights).rename(index=_SYMBOLS, level="weight")
            frames["Weights, in each study's worse arm"] = weights
        if len(self.balance):
            frames["Largest covariate imbalance"] = _largest_imbalance(self.balance)
        frames["Missing data"] = missing
        if len(self.censoring):
            frames["Censoring before the horizon, and its weights"] = self.censoring
        notes = [*filter(None, self._warnings), *_NOTES]
        if len(self.own_effects):
            effects = pd.concat([self.own_effects, self._overall.to_frame("Average").T])
            effects = effects.rename(columns={"pvalue": "p-value"}).rename_axis("study")
            frames["Each study's own total effect"] = effects
            notes.append(_ON_EFFECTS)
        summary = Summary()
        for title, frame in frames.items():
            names = list(map(_heading, frame.index.names))
            summary.add_frame(title, frame.rename(columns=_heading).rename_axis(names), _FORMATS)
        summary.add_notes(*notes)
        return summary

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot overlap, effective sample size and balance by study, in `ax`'s place if given."""
        worse = _worse_arm(self.weights)
        kept = (worse["effective_size"] / worse["rows"]).unstack("weight")
        kept = kept.reindex(columns=list(_SYMBOLS))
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
        return draw(contents, self.overlap.index, ax)


def _in_order(frame: pd.DataFrame, studies: list[Label]) -> pd.DataFrame:
    place = {label: position for position, label in enumerate(studies)}
    found = frame.index.get_level_values("study")
    return frame.iloc[np.argsort([place[label] for label in found], kind="stable")]


def _heading(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _worse_arm(weights: pd.DataFrame) -> pd.DataFrame:
    efficiency = (weights["effective_size"] / weights["rows"]).fillna(0)
    worst = efficiency.groupby(level=["study", "weight"], sort=False).idxmin()
    return weights.loc[list(worst)].droplevel("a")


def _largest_imbalance(balance: pd.DataFrame) -> pd.DataFrame:
    if balance["after"].isna().all():
        return balance[["before"]].abs().groupby(level="study", sort=False).max()
    by_study = balance.abs().fillna(np.inf).groupby(level="study", sort=False)
    worst = by_study["after"].idxmax().map(lambda key: key[-1])
    return by_study.max().assign(worst_after=worst)
