"""Refuse a prediction that a study's rows say nothing about, or that its family rules out."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..design.families import Family
from ..design.matrix import Design
from ..design.model_data import ModelData
from ..design.sample import Target
from ..equations.blocks import Block
from ..equations.newton import Basis
from ..equations.tracked import Tracked
from ..errors import DataError, listing

_CHUNK = 20_000
_MANY_LEVELS = 10
# The outermost quadrature nodes lie ten standard deviations out, and weigh nothing.
_NEGLIGIBLE_MASS = 1e-6


class Support:
    """Checks that the columns aliased in a fit are also aliased wherever it must predict.

    In a bootstrap resample (`lenient`) a rare covariate level may vanish by chance. That is
    counted in `lapses` and let through; a lost treatment or mediator column never is.
    """

    def __init__(self, data: ModelData, target: Target, lenient: bool = False) -> None:
        self.data, self.target, self.lenient = data, target, lenient
        self.lapses = 0

    def check(
        self,
        design: Design,
        basis: Basis,
        study: int,
        arms: tuple[int, ...] = (0, 1),
        mediators: dict[str, Array] | None = None,
    ) -> None:
        """Raise unless the target's rows, put in a study and its arms, need no aliased column."""
        if not basis.aliased:
            return
        sample, spec = self.data.sample, self.data.spec
        settings = self.data.settings(np.array([study]), np.reshape(arms, (-1, 1)))
        settings |= {name: values.reshape(-1, 1, 1) for name, values in (mediators or {}).items()}
        rows = self.target.rows[sample.weight[self.target.rows] > 0]
        gaps = np.hstack(
            [
                basis.unsupported(design.build(rows[start : start + _CHUNK], settings))
                for start in range(0, len(rows), _CHUNK)
            ]
        )
        needed = [j for j, gap in zip(basis.aliased, gaps, strict=True) if gap.any()]
        if not needed:
            return
        columns = sorted({name for j in needed for name in design.reads[j]} - {spec.study})
        contrast = {spec.treatment, *spec.mediators, spec.study}
        if self.lenient and not any(design.reads[j] <= contrast for j in needed):
            self.lapses += 1
            return
        raise DataError(
            f"Positivity fails in {sample.name([study])}: the target "
            f"{listing([self.target.label])} needs values of {listing(columns)} that the rows "
            f"behind its {design.formula.argument} model do not have, so "
            f"{listing(design.names[j] for j in needed)} cannot be estimated there. This affects "
            f"{gaps.any(axis=0).sum():,} of the target's {len(rows):,} rows. "
            f"{self._remedy(columns)}"
        )

    def _remedy(self, columns: list[str]) -> str:
        spec = self.data.spec
        if {spec.treatment, *spec.mediators} & set(columns):
            return (
                "A level may be absent there, or the treatment may determine the mediator. Merge "
                "rare levels, drop the term, or let the studies share it."
            )
        for name in columns:
            if (count := len(self.data.sample.columns[name].levels or ())) > _MANY_LEVELS:
                return (
                    f"Column {name!r} was read as {count} categories: convert it to numbers if it "
                    "is a quantity or a date, and otherwise merge its rare levels."
                )
        return "Merge rare levels, narrow the target, or remove the study."


def check_range(mean: Tracked, block: Block, family: Family, source: str) -> Tracked:
    """Refuse means outside the family's range, which some links give away from the fitted rows."""
    if isinstance(family.link, family.safe_link):
        return mean
    outside = (mean.value < family.low) | (mean.value > family.high)
    if block.mass is not None and outside.ndim == block.mass.ndim:
        outside = (outside * block.mass).sum(axis=0) > _NEGLIGIBLE_MASS
    if outside.any():
        raise DataError(
            f"With the family {family}, {source} predicts impossible means for rows of "
            f"{block.sample.name([block.study])}. Use a link that keeps the mean in range: "
            f"family={type(family.glm).__name__}(links.{family.safe_link.__name__}())."
        )
    return mean
