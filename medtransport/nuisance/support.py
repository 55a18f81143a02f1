"""Refuse a prediction that a study's rows say nothing about."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..design.matrix import Design
from ..design.model_data import ModelData
from ..design.sample import Target
from ..equations.newton import Basis
from ..errors import DataError, listing

_CHUNK = 20_000
_MANY_LEVELS = 10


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
