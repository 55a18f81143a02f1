"""HC3: the terms of the estimator's own steps, against the fits without their row or cluster.

A term on R_k holds the residual Y − Q, and one on R_p the residual Q − b. Each is corrected for its
leverage in its own step, and drifts to where it would be if Q, or b, had not seen the row.
The weights stay as fitted, since the variance is that of the estimate that used them.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._types import Array
from ..equations.blocks import Block
from ..equations.steps import Step
from ..equations.tracked import Ledger, Tracked


class LeftOut:
    """The corrected terms of one study's rows. It keeps what later steps will ask for again."""

    def __init__(self) -> None:
        self._terms: dict[tuple[Step, Block], Array] = {}
        self._changes: dict[tuple[Step, Block], Array] = {}

    def term(self, step: Step, block: Block) -> Array:
        if block.side is None:
            # The target's terms hold no residual, and are too many to keep.
            return step.magnified(block, block.evaluate(step.term).value)
        if (step, block) not in self._terms:
            self._correct(step, step.arm_of[block])
        return self._terms[step, block]

    def change(self, source: Any, block: Block) -> Array | None:
        """``[..., column, row]``: how far each row has pulled the coefficients of a source."""
        if not isinstance(source, Step):
            model, _, equation = source
            return model.change(block, equation)
        if block not in source.arm_of:
            return None
        self.term(source, block)
        return self._changes.get((source, block))

    def _correct(self, step: Step, arm: list[Block]) -> None:
        parts = []
        for block in arm:
            remembering = block.remembering()
            term = remembering.evaluate(step.term)
            parts.append((term.value, step.curvature(remembering), _Drift(self, block).of(term)))
        terms, curvature, drift = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
        terms, changes = step.left_out(arm, terms, curvature)
        # The step's solution follows a row's drift as far as it follows the row, so the
        # drift needs no magnifying.
        terms = terms + step.bounded(arm, drift)
        ends = np.cumsum([len(block.rows) for block in arm])
        for block, end in zip(arm, ends, strict=True):
            rows = slice(end - len(block.rows), end)
            self._terms[step, block] = terms[..., rows]
            if changes is not None:
                self._changes[step, block] = changes[..., rows]


class _Drift(Ledger):
    """In place of summing derivatives over rows, applies each to its own row's change."""

    def __init__(self, left_out: LeftOut, block: Block) -> None:
        self.left_out, self.block = left_out, block

    def of(self, term: Tracked) -> Array:
        self.value = np.zeros_like(term.value)
        term.pull(np.ones_like(term.value), self)
        return self.value

    def enter(self, key: Hashable, cells: Any, design: Array, derivative: Array) -> None:
        if (change := self.left_out.change(key, self.block)) is not None:
            drift = derivative * (design * change).sum(axis=-2)
            self.value = self.value - (drift.sum(axis=0) if drift.ndim > 5 else drift)
