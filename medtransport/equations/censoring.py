"""Row weights that are themselves estimates: one over the chance of staying uncensored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..design.model_data import ModelData
from .newton import Basis, Point, maximize

#: The precision of a normal prior on the log hazard ratios per standard deviation.
_RIDGE = 1.0


class Censoring:
    """The weights 1 / G of the rows whose outcome is known, from a Cox model in each study.

    Attributes
    ----------
    weights
        For every row of the sample; 0 where the outcome is not known.
    """

    def __init__(self, data: ModelData) -> None:
        sample, follow_up = data.sample, data.outcome.follow_up
        assert follow_up is not None
        self.sample, self.weights = sample, data.outcome.known * 1.0
        self.fits: dict[int, tuple[Array, _Cox]] = {}
        for study in sample.outcome_studies:
            rows = sample.rows(study, sample.has_outcome)
            if (censored := follow_up.censored[rows]).any():
                design, time = data.designs["censoring"].build(rows), follow_up.time[rows]
                cox = _Cox(design, time, censored, sample.arm[rows], sample.weight[rows])
                self.weights[rows] = np.exp(np.where(censored, -np.inf, cox.hazard))
                self.fits[int(study)] = rows, cox

    def influence(self, study: int, terms: Array) -> Array:
        """What each of a study's rows does, through the weights, to a sum of weighted terms.

        Both are ``[line, row]``. A term is its own derivative with respect to its log weight.
        """
        rows, cox = self.fits[study]
        rows, influence = rows - self.sample.span(study).start, np.zeros_like(terms)
        influence[:, rows] = cox.influence(terms[:, rows])
        return influence

    @property
    def notes(self) -> list[str]:
        if not (few := [study for study, (_, cox) in self.fits.items() if cox.ridge]):
            return []
        return [
            f"The censoring model of {self.sample.name(few)} has a ridge penalty, since too few "
            "rows are censored there to estimate every term."
        ]


class _RiskSets:
    """The censoring times of both arms in one sequence, and the run of them that each row lives."""

    def __init__(self, time: Array, censored: Array, arm: Array) -> None:
        self.first, self.end = np.zeros((2, len(time)), int)
        self.size = 0
        for own in (arm == 0, arm == 1):
            times = np.unique(time[own & censored])
            self.first[own] = self.size
            # At a tie events come first, so only a censored row lives through its own time.
            self.end[own] = self.size + np.searchsorted(times, time[own]) + censored[own]
            self.size += len(times)
        self.split = int(self.first.max())

    def totals(self, values: Array) -> Array:
        """From ``[line, row]`` to ``[line, time]``: the sum over the rows at risk."""
        at_risk = self.end > self.first
        last = self.end[at_risk] - 1
        leaving = np.zeros((len(values), self.size))
        for total, line in zip(leaving, values[:, at_risk], strict=True):
            total += np.bincount(last, line, self.size)
        arms = np.split(leaving, [self.split], axis=1)
        return np.hstack([arm[:, ::-1].cumsum(axis=1)[:, ::-1] for arm in arms])

    def lived(self, values: Array) -> Array:
        """From ``[line, time]`` to ``[line, row]``: the sum over the times at risk."""
        sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
        return sums[:, self.end] - sums[:, self.first]


@dataclass(frozen=True)
class _Breslow:
    """By row its relative risk; by time the total risk, the hazard and the mean design."""

    risk: Array
    total: Array
    jumps: Array
    means: Array


class _Cox:
    """A weighted Cox model with a baseline for each arm. statsmodels' takes no weights."""

    def __init__(
        self, design: Array, time: Array, censored: Array, arm: Array, weight: Array
    ) -> None:
        self.sets, self.censored = _RiskSets(time, censored, arm), censored
        self.weight = weight / weight.mean()
        self.own_time = self.sets.end[censored] - 1
        self.counts = np.bincount(self.own_time, self.weight[censored])
        # The baselines stand for the arms' intercepts, and for whatever those determine.
        design = np.vstack([arm == 0, arm == 1, design])
        self.design = (Basis.of(design, weight).transform.T @ design)[2:]
        coef, few = np.zeros(len(self.design)), censored.sum() <= len(self.design)
        self.ridge = 0.0
        if len(coef) and not few:
            coef, converged = maximize(self._point, coef)
            few = not converged
        if few:
            self.ridge = _RIDGE
            coef, _ = maximize(self._point, np.zeros(len(coef)), 100)
        self.fit = self._breslow(coef)
        #: Each row's cumulative hazard of censoring, −log G.
        self.hazard = self._hazard(self.fit)

    def influence(self, slopes: Array) -> Array:
        """Each row's influence on ``slopes @ hazard``."""
        fit, x = self.fit, self.design
        baseline = self._martingale(self.sets.totals(slopes * fit.risk) / fit.total)
        # d(hazard)/d(coef), with the baseline following.
        growth = x * self.hazard - fit.risk * self.sets.lived(fit.means * fit.jumps)
        scores = x * (self.censored - self.hazard) - self._martingale(fit.means)
        solved = np.linalg.solve(self._information(fit), scores)
        return (baseline + (slopes @ growth.T) @ solved) * self.weight

    def _martingale(self, values: Array) -> Array:
        """The integral of ``values[line, time]`` over each row's observed less expected count."""
        integral = -self.fit.risk * self.sets.lived(values * self.fit.jumps)
        integral[:, self.censored] += values[:, self.own_time]
        return integral

    def _breslow(self, coef: Array) -> _Breslow:
        risk = np.exp(coef @ self.design)
        sums = self.sets.totals(np.vstack([np.ones(len(risk)), self.design]) * (risk * self.weight))
        return _Breslow(risk, sums[0], self.counts / sums[0], sums[1:] / sums[0])

    def _hazard(self, fit: _Breslow) -> Array:
        return fit.risk * self.sets.lived(fit.jumps[None])[0]

    def _information(self, fit: _Breslow) -> Array:
        spread = (self.design * (self.weight * self._hazard(fit))) @ self.design.T
        return spread - (fit.means * self.counts) @ fit.means.T + self.ridge * np.eye(len(spread))

    def _point(self, coef: Array) -> Point:
        fit, observed = self._breslow(coef), self.design @ (self.weight * self.censored)
        return Point(
            observed - fit.means @ self.counts - self.ridge * coef,
            lambda: self._information(fit),
            lambda: coef @ (observed - self.ridge * coef / 2) - self.counts @ np.log(fit.total),
            lambda step: np.abs(step @ self.design).max(),
        )
