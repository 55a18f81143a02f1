"""A nuisance model fitted by maximum likelihood, per study or once across studies."""

from __future__ import annotations

from dataclasses import replace
from operator import itemgetter

import numpy as np

from .._types import Array
from ..equations.blocks import Block, Side
from ..equations.tracked import Tracked, chain, linear
from ..errors import listing
from .fit import Fit, fit_model
from .multinomial import softmax
from .setups import ModelSetup


class Parametric:
    """The fits of one task, seen as coefficients ``[study, equation, column]``.

    Studies that share a fit repeat its coefficients. In a membership model each study has its
    own log odds, so the one fit hands a different equation to each.
    """

    def __init__(self, setup: ModelSetup) -> None:
        self.setup = setup
        self.rows = [setup.rows(group) for group in setup.groups]
        self.fits = [
            self._fit(group, rows) for group, rows in zip(setup.groups, self.rows, strict=True)
        ]
        width = len(setup.design.names)
        equations = len(setup.classes) - 1 if setup.family is None and not setup.members else 1
        self.coef = np.zeros((len(setup.data.sample.labels), equations, width))
        #: For each study with coefficients: the fit, and which of its coefficients they are.
        self.sources: dict[int, tuple[int, slice]] = {}
        for number, group in enumerate(setup.groups):
            for position, study in enumerate(setup.members[1:] if setup.members else group):
                start = position * width if setup.members else 0
                self.sources[study] = number, slice(start, start + equations * width)
                self.coef[study].flat = self.fits[number].coef.ravel()[self.sources[study][1]]

    def _fit(self, group: list[int], rows: Array) -> Fit:
        setup = self.setup
        design, response = setup.design.build(rows), setup.response[rows]

        def fit(weight: Array) -> Fit:
            classes = len(setup.classes)
            return fit_model(design, response, weight, setup.family, classes, setup.where(group))

        weight = setup.data.sample.weight[rows]
        if not setup.members or np.ptp(weight) == 0:
            return fit(weight)
        # Whether the studies are separated does not depend on the weights' scales.
        even, log_scales = setup.balanced(rows)
        if not (trial := fit(even)).penalized:
            return fit(weight)
        constant = trial.basis.transform @ (trial.basis.transform.T @ (design @ even / even.sum()))
        return replace(trial, coef=trial.coef + np.outer(log_scales[1:], constant))

    def predict(self, block: Block, side: Side) -> Tracked:
        design = self.setup.features(block, side)
        if self.setup.family is not None:
            return self.linear(block, side, design).inverse_link(self.setup.family.link)
        odds = [self.linear(block, side, design, e) for e in range(self.coef.shape[1])]
        probabilities = softmax(np.stack([line.value for line in odds]))

        def backward(derivative: Array) -> Array:
            weighted = derivative * probabilities
            return weighted[1:] - probabilities[1:] * weighted.sum(axis=0)

        return chain(probabilities, (_stack(odds), backward))

    def log_odds(self, block: Block, side: Side) -> Tracked:
        return self.linear(block, side, self.setup.features(block, side))

    def linear(self, block: Block, side: Side, design: Array, equation: int = 0) -> Tracked:
        """One equation's coefficients at the side's study, applied to a design."""
        coef = self.coef[block.studies(side)[..., 0], equation]
        return linear((self, side, equation), block.cells, coef, design)

    def scores(self, number: int, start: int, stop: int) -> tuple[Array, Array]:
        """The rows of a fit that lie between two rows of the sample, and their scores."""
        positions = slice(*np.searchsorted(self.rows[number], [start, stop]))
        rows, fit = self.rows[number][positions], self.fits[number]
        if not len(rows):
            return rows, np.empty((fit.sensitivity.shape[1], 0))
        return rows, fit.scores(positions, self.setup.design.build(rows))

    @property
    def notes(self) -> list[str]:
        """Sentences on the fits that were penalized or lost a column."""
        setup, sample = self.setup, self.setup.data.sample
        pairs = list(zip(setup.groups, self.fits, strict=True))
        notes = []
        if penalized := [study for group, fit in pairs if fit.penalized for study in group]:
            notes.append(
                f"Firth's penalty was used in {setup.where(penalized)}, where the terms predict "
                "some responses perfectly (separation) and the plain fit does not converge."
            )
        lost: dict[tuple[str, ...], list[int]] = {}
        for group, fit in pairs:
            # A pooled formula has columns for studies that take no part in this fit.
            absent = setup.data.spec.study if len(group) < sample.n_sources else None
            names = [
                setup.design.names[j]
                for j in fit.basis.aliased
                if absent not in setup.design.reads[j]
            ]
            if names:
                lost.setdefault(tuple(names), []).extend(group)
        return notes + [
            f"Dropped {listing(names)} from {setup.where(studies)}: constant there, or determined "
            "by other columns, and not needed for the target."
            for names, studies in lost.items()
        ]


def _stack(lines: list[Tracked]) -> Tracked:
    return chain(
        np.stack([line.value for line in lines]),
        *((line, itemgetter(position)) for position, line in enumerate(lines)),
    )
