"""A nuisance model fitted by maximum likelihood, per study or once across studies."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from operator import itemgetter

import numpy as np

from .._types import Array
from ..equations.blocks import Block, Side
from ..equations.leverage import sum_clusters
from ..equations.tracked import Tracked, chain, linear
from ..errors import listing
from .fit import Fit, fit_model
from .multinomial import softmax
from .task import Task

# Firth's full penalty pulls risks towards a half. That steadies a weight, but in Q it is bias.
_OUTCOME_PENALTY = 0.2


class Parametric:
    """The fits of one task, seen as coefficients ``[study, equation, column]``.

    Studies that share a fit repeat its coefficients. In a membership model each study has its
    own log odds, so the one fit hands a different equation to each.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.rows = [task.rows(group) for group in task.groups]
        self.fits = [
            self._fit(group, rows) for group, rows in zip(task.groups, self.rows, strict=True)
        ]
        width = len(task.design.names)
        equations = len(task.classes) - 1 if task.family is None and not task.members else 1
        self.coef = np.zeros((len(task.studies.sample.labels), equations, width))
        #: For each study with coefficients: the fit, and which of its coefficients they are.
        self.sources: dict[int, tuple[int, slice]] = {}
        for number, group in enumerate(task.groups):
            for position, study in enumerate(task.members[1:] if task.members else group):
                start = position * width if task.members else 0
                self.sources[study] = number, slice(start, start + equations * width)
                self.coef[study].flat = self.fits[number].coef.ravel()[self.sources[study][1]]

    def _fit(self, group: list[int], rows: Array) -> Fit:
        task = self.task
        design, response = task.design.build(rows), task.response[rows]

        penalty = _OUTCOME_PENALTY if task.name == "outcome" else 1.0

        def fit(weight: Array) -> Fit:
            classes = len(task.classes)
            return fit_model(
                design, response, weight, task.family, classes, task.where(group), penalty
            )

        weight = task.studies.sample.weight[rows]
        if not task.members or np.ptp(weight) == 0:
            return fit(weight)
        # Whether the studies are separated does not depend on the weights' scales.
        even, log_scales = task.balanced(rows)
        if not (trial := fit(even)).penalized:
            return fit(weight)
        constant = trial.basis.transform @ (trial.basis.transform.T @ (design @ even / even.sum()))
        return replace(trial, coef=trial.coef + np.outer(log_scales[1:], constant))

    def predict(self, block: Block, side: Side) -> Tracked:
        design = self.task.features(block, side)
        if self.task.family is not None:
            return self.linear(block, side, design).inverse_link(self.task.family.link)
        odds = [self.linear(block, side, design, e) for e in range(self.coef.shape[1])]
        probabilities = softmax(np.stack([line.value for line in odds]))

        def backward(derivative: Array) -> Array:
            weighted = derivative * probabilities
            return weighted[1:] - probabilities[1:] * weighted.sum(axis=0)

        return chain(probabilities, (_stack(odds), backward))

    def log_odds(self, block: Block, side: Side) -> Tracked:
        return self.linear(block, side, self.task.features(block, side))

    def linear(self, block: Block, side: Side, design: Array, equation: int = 0) -> Tracked:
        """One equation's coefficients at the side's study, applied to a design."""
        coef = self.coef[block.studies(side)[..., 0], equation]
        return linear((self, side, equation), block.cells, coef, design)

    def measured(self, number: int, left_out: bool) -> Fit:
        """A fit with the residuals that the covariance is made of."""
        return self._left_out[number][0] if left_out else self.fits[number]

    def scores(self, number: int, fit: Fit, start: int, stop: int) -> tuple[Array, Array]:
        """The rows of a fit that lie between two rows of the sample, and their scores."""
        positions = slice(*np.searchsorted(self.rows[number], [start, stop]))
        rows = self.rows[number][positions]
        if not len(rows):
            return rows, np.empty((fit.sensitivity.shape[1], 0))
        return rows, fit.scores(positions, self.task.design.build(rows))

    def change(self, block: Block, equation: int) -> Array | None:
        """``[column, row]``: how far each row, or its cluster, has pulled the coefficients.

        It is None unless this is the model whose residuals the block's terms hold.
        """
        if block.side is None or self.task.name != block.side.name.lower():
            return None
        sample, (number, _) = block.sample, self.sources[block.study]
        start, stop = block.rows[0], block.rows[-1] + 1
        if sample.cluster is not None:
            first, last = sample.cluster[[start, stop - 1]]
            start, stop = np.searchsorted(sample.cluster, [first, last + 1])
        rows, scores = self.scores(number, self._left_out[number][1], start, stop)
        sensitivity = np.split(self.fits[number].sensitivity, self.coef.shape[1])[equation]
        changes = sum_clusters(sensitivity @ scores, sample.clusters(rows), spread=True)
        return changes[:, np.searchsorted(rows, block.rows)]

    @cached_property
    def _left_out(self) -> list[tuple[Fit, Fit]]:
        design, sample = self.task.design, self.task.studies.sample
        return [
            fit.left_out(design.build(rows), sample.clusters(rows))
            for fit, rows in zip(self.fits, self.rows, strict=True)
        ]

    @property
    def notes(self) -> list[str]:
        """Sentences on the fits that were penalized or lost a column."""
        task, sample = self.task, self.task.studies.sample
        pairs = list(zip(task.groups, self.fits, strict=True))
        notes = []
        if penalized := [study for group, fit in pairs if fit.penalized for study in group]:
            notes.append(
                f"Firth's penalty was used in {task.where(penalized)}, where the terms predict "
                "some responses perfectly (separation) and the plain fit does not converge."
            )
        lost: dict[tuple[str, ...], list[int]] = {}
        for group, fit in pairs:
            # A pooled formula has columns for studies that take no part in this fit.
            absent = task.studies.spec.study if len(group) < sample.n_sources else None
            names = [
                task.design.names[j]
                for j in fit.basis.aliased
                if absent not in task.design.reads[j]
            ]
            if names:
                lost.setdefault(tuple(names), []).extend(group)
        return notes + [
            f"Dropped {listing(names)} from {task.where(studies)}: constant there, or determined "
            "by other columns, and not needed for the target."
            for names, studies in lost.items()
        ]


def _stack(lines: list[Tracked]) -> Tracked:
    return chain(
        np.stack([line.value for line in lines]),
        *((line, itemgetter(position)) for position, line in enumerate(lines)),
    )
