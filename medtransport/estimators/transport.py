"""The pieces that every estimator is made of, for one target."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from statsmodels.genmod.families import Gamma, Gaussian

from ..equations.blocks import Block, Grid, RowFunction, Side
from ..equations.steps import Ratio, Regression, Total, one
from ..equations.tracked import Tracked
from ..errors import DataError
from ..nuisance.models import Nuisance
from ..nuisance.quadrature import node_count
from .integration import ByLearner, ByRegression, OverDensity
from .options import Options
from .scale import check_range, shift_family
from .weights import Weights


class Transport:
    """Y, Q and b as functions of a block of rows, the weights, and sums over the three row sets."""

    def __init__(self, nuisance: Nuisance, options: Options) -> None:
        self.nuisance, self.options = nuisance, options
        self.studies = studies = nuisance.studies
        self.weights = Weights(nuisance, options)
        depth = 1
        if options.integration == "density" and studies.mediator is not None:
            depth = node_count(studies)
        self.grid = Grid(studies.sample, nuisance.target.rows, depth)
        #: The scales on which Q and b are shifted; that of b is also its regression's.
        self.q_family = shift_family(studies.outcome.family)
        linear = options.integration == "regression" and options.sequential_link == "identity"
        self.b_family = Gaussian() if linear else self.q_family
        #: Whether a shift was infinite, because an arm's outcomes are all 0 or all 1.
        self.at_limit = False

    def y(self, block: Block) -> Tracked:
        return Tracked(self.studies.outcome.values[block.rows].reshape(1, 1, 1, 1, -1))

    def q(self, block: Block) -> Tracked:
        """Q: the mean outcome in study k under arm a."""
        predicted = self.nuisance["outcome"].predict(block, Side.OUTCOME)
        return check_range(predicted, block, self.studies.outcome.family, "the outcome model")

    @cached_property
    def b(self) -> RowFunction:
        return self.integrate(self.q)

    @cached_property
    def integrate(self) -> Callable[[RowFunction], RowFunction]:
        """From any version of Q to its b."""
        nuisance, learning = self.nuisance, self.nuisance.learning
        if self.options.integration == "density":
            return OverDensity(nuisance)
        if learning is not None and learning.covers("mediator"):
            return ByLearner(nuisance, self.grid, self.b_family, learning)
        return ByRegression(nuisance, self.grid, self.b_family)

    def outcome_sum(self, term: RowFunction) -> Tracked:
        """Σ Ω · term over R_k, the rows of study k and arm a with an outcome."""
        weighted = _product(self.weights.outcome, term)
        return Total(self.grid, self.grid.outcome_arms, weighted).tracked()

    def mediator_sum(self, term: RowFunction) -> Tracked:
        """Σ W · term over R_p, the rows of study p and arm a* with a mediator."""
        weighted = _product(self.weights.mediator, term)
        return Total(self.grid, self.grid.mediator_arms, weighted).tracked()

    def outcome_mean(self, term: RowFunction) -> Tracked:
        return self._mean(self.grid.outcome_arms, term, self.weights.outcome).tracked()

    def mediator_mean(self, term: RowFunction) -> Tracked:
        return self._mean(self.grid.mediator_arms, term, self.weights.mediator).tracked()

    def target_mean(self, term: RowFunction) -> Tracked:
        return Ratio(self.grid, [self.grid.target], term, one).tracked()

    @cached_property
    def target_size(self) -> Tracked:
        """n₀."""
        return Total(self.grid, [self.grid.target], one).tracked()

    def _mean(self, arms: list[list[Block]], term: RowFunction, weight: RowFunction) -> Ratio:
        return Ratio(self.grid, arms, _product(weight, term), weight)

    def shift(
        self,
        initial: RowFunction,
        response: RowFunction,
        weight: RowFunction,
        arms: list[list[Block]],
        family: Any,
    ) -> RowFunction:
        """Move a prediction until its weighted residuals sum to zero within each arm."""
        if self.options.fluctuation == "linear":
            cross = _product(weight, difference(response, initial))
            slope = Ratio(self.grid, arms, cross, _product(weight, weight))
            return lambda block: (
                block.evaluate(initial) + slope.predict(block) * block.evaluate(weight)
            )
        step = Regression(self.grid, arms, family, response, weight=weight, initial=initial)
        if step.unsolved:
            if isinstance(family, Gaussian | Gamma):
                where = self.studies.sample.name([block.study for block in step.unsolved])
                raise DataError(
                    f"TMLE's shift has no solution in {where}, where the predictions or weights "
                    "are extreme. Look at diagnostics(), or use method='onestep'."
                )
            self.at_limit = True
        return lambda block: check_range(step.predict(block), block, family, "TMLE's shift")


def difference(first: RowFunction, second: RowFunction) -> RowFunction:
    return lambda block: block.evaluate(first) - block.evaluate(second)


def _product(first: RowFunction, second: RowFunction) -> RowFunction:
    return lambda block: block.evaluate(first) * block.evaluate(second)
