"""The distribution of a single mediator, f, in the two forms that the estimators use."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np
from statsmodels.genmod.families import Gaussian

from .._types import Array
from ..design.families import Response
from ..equations.blocks import Block, Side
from ..equations.tracked import Tracked, chain
from ..errors import DataError
from .parametric import Parametric
from .quadrature import node_count, rule
from .task import Predictor, Task


class Distribution(Protocol):
    """A mediator's distribution given the study, the arm and the covariates."""

    def density(self, block: Block, side: Side) -> Tracked:
        """The probability or density of each row's observed mediator."""

    def nodes(self, block: Block) -> tuple[Array, Tracked]:
        """Values of the mediator on a leading axis, and their probabilities at (p, a*)."""


class Discrete:
    """A binary or categorical mediator."""

    def __init__(self, model: Predictor, response: Response) -> None:
        self.model, self.response = model, response
        self.support = _leading(np.asarray(response.support))

    def density(self, block: Block, side: Side) -> Tracked:
        observed = _leading(np.arange(len(self.support))) == self.response.values[block.rows]
        return (self._probabilities(block, side) * observed).summed()

    def nodes(self, block: Block) -> tuple[Array, Tracked]:
        return self.support, self._probabilities(block, Side.MEDIATOR)

    def _probabilities(self, block: Block, side: Side) -> Tracked:
        predicted = self.model.predict(block, side)
        if self.response.family is None:
            return predicted
        both = np.stack([1 - predicted.value, predicted.value])
        return chain(both, (predicted, lambda d: d[1] - d[0]))


class Normal:
    """A Gaussian mediator. Each study has its own variance, also when the mean is pooled."""

    n_nodes = 30

    def __init__(self, model: Predictor, task: Task, fitted: Array) -> None:
        self.n_nodes = node_count(task.studies)
        self.model, self.observed = model, task.response
        sample = task.studies.sample
        residual = task.response - fitted
        self.variance = Parametric(
            replace(
                task,
                name="mediator variance",
                design=task.design.intercept(),
                response=residual**2,
                family=Gaussian(),
                groups=[[study] for study in range(sample.n_sources)],
            )
        )
        variances = self.variance.coef[: sample.n_sources, 0, 0]
        if len(flat := np.flatnonzero(variances <= 1e-16 * np.nanvar(task.response))):
            raise DataError(
                f"In {sample.name(flat)} the mediator formula determines the mediator exactly, so "
                "it has no variation of its own. Use fewer terms, or remove the study."
            )
        self._drift = _variance_slopes(model, residual) if isinstance(model, Parametric) else None

    def density(self, block: Block, side: Side) -> Tracked:
        variance = self._variance(block, side)
        residual = self.observed[block.rows] - self.model.predict(block, side)
        return ((residual * residual / variance + (2 * np.pi * variance).log()) * -0.5).exp()

    def nodes(self, block: Block) -> tuple[Array, Tracked]:
        mean, variance = (
            self.model.predict(block, Side.MEDIATOR),
            self._variance(block, Side.MEDIATOR),
        )
        (z, weights), sd = map(_leading, rule(self.n_nodes)), np.sqrt(variance.value)
        values = mean.value + sd * z
        # The derivative goes through the density and not the nodes, d E[Q] = E[Q · d log f],
        # so no term of the outcome formula has to be differentiated.
        return values, chain(
            np.broadcast_to(weights, values.shape),
            (mean, lambda d: np.tensordot((weights * z).ravel(), d, 1) / sd),
            (variance, lambda d: np.tensordot((weights * (z**2 - 1)).ravel(), d, 1) / (2 * sd**2)),
        )

    def _variance(self, block: Block, side: Side) -> Tracked:
        ones = np.ones((1, len(block.rows)))
        variance = self.variance.linear(block, side, ones)
        if not isinstance(self.model, Parametric) or self._drift is None:
            return variance
        slopes = self._drift[block.studies(side)[..., 0], :, None] * ones
        drift = self.model.linear(block, side, slopes)
        return variance + (drift - drift.value)


def _variance_slopes(model: Parametric, residual: Array) -> Array:
    """d(variance)/d(the mean's coefficients) by study: zero for a study's own least squares."""
    task, sample = model.task, model.task.studies.sample
    slopes = np.zeros((sample.n_sources, len(task.design.names)))
    for study in range(sample.n_sources):
        rows = sample.rows(study, task.among)
        design, weight = task.design.build(rows), sample.weight[rows]
        gain = task.family.link.inverse_deriv(model.coef[study, 0] @ design)
        slopes[study] = -2 * design @ (weight * residual[rows] * gain) / weight.sum()
    return slopes


def _leading(values: Array) -> Array:
    return values.reshape(-1, 1, 1, 1, 1, 1)
