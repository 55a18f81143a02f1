"""Overlap, weights, balance and missingness, study by study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimators.transport import Transport
from ..report import diagnostics as report
from ..report.tables import ShowsSummary, Summary
from . import balance
from .weights import Spread, positivity_message, spreads

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
            self.overlap = balance.overlap(transport)
            self.balance = balance.balance(transport)
        self.weights = _weights(transport, found)
        self.missingness = _missingness(transport)
        self._target = str(transport.nuisance.target.label)
        self._warning = positivity_message(transport, found)

    def summary(self) -> Summary:
        """The tables, each at its worst for every study."""
        tables = self.overlap, self.weights, self.balance, self.missingness
        return report.summarize(self._target, *tables, self._warning)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot overlap, effective sample size and balance by study, in `ax`'s place if given."""
        return report.plot(self.overlap, self.weights, self.balance, ax)


def _weights(transport: Transport, found: list[Spread]) -> pd.DataFrame:
    labels, names = transport.data.sample.labels, {"Ω": "outcome", "W": "mediator"}
    columns = ["rows", "effective_size", "largest_share", "total", "capped"]
    keys = [(labels[s.study], s.arm, names[s.symbol]) for s in found]
    index = pd.MultiIndex.from_tuples(keys, names=["study", "a", "weight"])
    rows = [[getattr(spread, column) for column in columns] for spread in found]
    return pd.DataFrame(rows, index, columns).sort_index()


def _missingness(transport: Transport) -> pd.DataFrame:
    sample = transport.data.sample
    counts = {
        "rows": sample.count(sample.is_source),
        "dropped": sample.dropped,
        "mediator_missing": sample.count(sample.is_source & ~sample.has_mediator),
        "outcome_missing": sample.count(sample.has_mediator & ~sample.has_outcome),
        "outcome_unused": sample.unused_outcomes,
    }
    sources = slice(sample.n_sources)
    index = pd.Index(sample.labels[sources], name="study")
    return pd.DataFrame({name: values[sources] for name, values in counts.items()}, index)
