"""The membership model for a target that spans the studies, where U_target is 1."""

from __future__ import annotations

import numpy as np
from scipy.special import log_softmax

from .._types import Array
from ..equations.blocks import Block, Side
from ..equations.tracked import Ledger, Tracked
from .crossfit import BOUND, CrossFitted
from .parametric import Parametric
from .setups import ModelSetup


class Shares(Parametric):
    """A study's odds against everyone are its probability, which every coefficient moves."""

    def __init__(self, setup: ModelSetup) -> None:
        super().__init__(setup)
        self.sources = dict.fromkeys(setup.groups[0], (0, slice(None)))

    def log_odds(self, block: Block, side: Side) -> Tracked:
        members, studies = np.array(self.setup.members), block.studies(side)
        design = self.setup.design.build(block.rows)
        logs = log_softmax(self.coef[members, 0] @ design, axis=0)

        def backward(derivative: Array, ledger: Ledger) -> None:
            slopes = (studies == members[1:])[..., None] - np.exp(logs[1:])
            gradient = slopes[..., None, :] * design
            gradient = gradient.reshape(*studies.shape[:-1], -1, len(block.rows))
            ledger.enter((self, side, 0), block.cells, gradient, derivative)

        # The sources are the first members, in order.
        return Tracked(logs[studies[..., 0]], backward)


class LearnedShares(CrossFitted):
    """The same probabilities from a learner."""

    def log_odds(self, block: Block, side: Side) -> Tracked:
        features = self.setup.design.build(block.rows)[self.columns].T
        learned = self._out_of_fold(0, features, block)
        logs = np.log(self._bound(block, learned, BOUND / self.n_classes, 1)) + self.log_scales
        return Tracked(log_softmax(logs, axis=1).T[block.studies(side)[..., 0]])
