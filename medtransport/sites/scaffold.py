"""At the centre: the target's rows, checked and coded as if the studies' rows were there too.

The earlier stages read each study's role, arms and mediator levels from its rows. So each summary
is represented by a few placeholder rows that carry those and nothing else. No model is fitted to
them and no sum runs over them.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.columns import sort_levels
from ..design.factor import Factor
from ..design.intake import Sampling, read_sample
from ..design.matrix import Design
from ..design.model_data import ModelData, build_data
from ..design.specification import Specification
from ..design.table import Table
from ..errors import DataError, listing
from ..nuisance.shared import MULTINOMIAL
from . import formulas, terms
from .agreement import Sites, shared_levels, with_model

# Enough for both arms at every level of a mediator, and for no doubt about few clusters.
_ROWS = 100


def build_scaffold(
    sites: Sites, target: pd.DataFrame, spec: Specification, sampling: Sampling
) -> ModelData:
    """Designs that have the sites' levels, over a sample that has the target's rows."""
    first = next(iter(sites.values()))
    spec = formulas.with_stand_in(spec)
    rows = _placeholders(sites, target, spec, sampling)
    bare = rows.drop(columns=formulas.STAND_IN)
    frames = {label: rows if site.outcome else bare for label, site in sites.items()}
    if isinstance(sampling.cluster, str) and sampling.cluster in target.columns:
        for label, frame in frames.items():
            own = [f"placeholder {row} of {label!r}" for row in range(_ROWS)]
            frames[label] = frame.assign(**{sampling.cluster: own})
    table, label = Table.of(frames).with_target(target, "target", spec.study)
    sample = read_sample(
        table, spec, [label], replace(sampling, treated=first.treated, control=first.control)
    )
    terms.refuse_learning(
        [e for f in spec.formulas.values() for e in f.expressions], sample.columns
    )
    family = next(iter(with_model(sites, "outcome").values())).build_family()
    data = build_data(spec, sample, family, first.mediator.build_family() or MULTINOMIAL)
    designs = {}
    for role, design in data.designs.items():
        factors = {n: _with_levels(f, shared_levels(sites, n)) for n, f in design.factors.items()}
        designs[role] = Design(design.formula, factors)
        for name, factor in factors.items():
            reads_mediator = spec.mediators[0] in factor.expression.columns
            if factor.levels and reads_mediator and not first.mediator.classes:
                raise formulas.refuse_integration(f"the term {name} jumps with the mediator")
    return replace(data, designs=designs)


def _placeholders(
    sites: Sites, target: pd.DataFrame, spec: Specification, sampling: Sampling
) -> pd.DataFrame:
    """Copies of one complete row of the target, in both arms and at all mediator levels."""
    first, table = next(iter(sites.values())), Table.of(target)
    needed = [name for name in (*spec.covariates(), sampling.weights) if name in table.names]
    usable = np.ones(len(target), bool)
    for name in needed:
        values = table.column(name).values
        usable &= np.isfinite(values) & (values > 0 if name == sampling.weights else True)
    if not usable.any():
        raise DataError(
            f"The target has no row with usable values of all of {listing(needed, 12)}."
        )
    rows = target[list(dict.fromkeys(needed))].iloc[np.full(_ROWS, usable.argmax())]
    spread = np.linspace(0.25, 0.75, _ROWS)  # within the range of every family
    mediator, classes = spec.mediators[0], first.mediator.classes
    arms = sort_levels([first.control, first.treated])
    columns = {
        formulas.STAND_IN: spread,
        spec.treatment: _cycle(sites, spec, spec.treatment, arms, 1),
        mediator: _cycle(sites, spec, mediator, classes, 2) if classes else spread,
    }
    return rows.reset_index(drop=True).assign(**columns)


def _cycle(sites: Sites, spec: Specification, name: str, levels: Sequence[Any], repeat: int) -> Any:
    """A column that runs through some levels, as numbers unless the sites had categories."""
    codes = np.arange(_ROWS) // repeat % len(levels)
    expressions = (e for formula in spec.formulas.values() for e in formula.expressions)
    declared = any(
        e.column == name and shared_levels(sites, e.name) for e in expressions if not e.categorical
    )
    if declared or any(isinstance(x, str) for x in levels) or list(levels) != sorted(levels):
        return pd.Categorical.from_codes(codes, pd.Index(levels), ordered=True)
    return np.array(levels)[codes]


def _with_levels(factor: Factor, known: list[Any]) -> Factor:
    """The factor with the sites' levels, followed by any that only the target has."""
    if factor.levels is None or not known:
        return factor
    levels = tuple(dict.fromkeys([*known, *factor.levels]))
    lookup = np.array([*map(levels.index, factor.levels), np.nan])
    recoded = copy.copy(factor)
    recoded.levels = levels
    recoded.values = lookup[np.nan_to_num(factor.values, nan=-1).astype(int)]
    return recoded
