"""What a nuisance model has to learn, and what it offers once it has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._types import Array
from ..design.matrix import Design
from ..design.model_data import ModelData
from ..equations.blocks import Block, Side
from ..equations.tracked import Tracked


class Predictor(Protocol):
    """All that the estimators know of a nuisance model."""

    def predict(self, block: Block, side: Side) -> Tracked:
        """The mean, or the probabilities of the classes, at the side's study and arm."""

    def log_odds(self, block: Block, side: Side) -> Tracked:
        """For a membership model: the side's study against the first class."""


@dataclass(frozen=True, eq=False)
class ModelSetup:
    """A response to be predicted from a formula's columns, in one fit per group of studies."""

    name: str
    data: ModelData
    design: Design
    response: Array
    #: A statsmodels family, or None for a multinomial over `classes`.
    family: Any
    #: Which rows count, and the studies that share each fit.
    among: Array
    groups: list[list[int]]
    classes: tuple[Any, ...] = ()
    #: For a membership model: the study that each class stands for.
    members: list[int] | None = None

    def rows(self, group: list[int]) -> Array:
        sample = self.data.sample
        return np.concatenate([sample.rows(study, self.among) for study in sorted(group)])

    def balanced(self, rows: Array) -> tuple[Array, Array]:
        """For a membership model: weights with mean 1 in each study, and the logs of the divisors.

        A penalty or a learner would otherwise overwhelm a study whose weights are on a smaller
        scale. Adding the logarithms to the log odds restores the original scales.
        """
        weight, classes = self.data.sample.weight[rows], self.response[rows]
        means = np.bincount(classes, weight) / np.bincount(classes)
        return weight / means[classes], np.log(means / means[0])

    def where(self, group: list[int]) -> str:
        """The fit as a message names it."""
        place = "" if self.members else f" of {self.data.sample.name(group)}"
        return f"the {self.name} model{place}"

    def features(self, block: Block, side: Side) -> Array:
        """The design for a block's rows, as if in the side's study and arm."""
        settings = self.data.settings(block.studies(side), block.arms(side), block.mediator)
        return self.design.build(block.rows, settings)
