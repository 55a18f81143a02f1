"""Writes down what was analysed, for the summary and for saved results."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..design.families import describe
from ..design.model_data import ModelData
from ..design.sample import Target
from ..estimators.options import Options
from ..report.description import FitDescription, StudyCounts


def describe_fit(
    data: ModelData,
    target: Target,
    method: str,
    options: Options,
    settings: dict[str, str],
    notes: Iterable[str],
) -> FitDescription:
    spec, sample = data.spec, data.sample
    rows = sample.count(np.ones(len(sample), bool))
    mediators, outcomes = sample.count(sample.has_mediator), sample.count(sample.has_outcome)
    others = np.where(
        np.arange(len(rows)) < sample.n_sources, rows - sample.count(sample.is_source), 0
    )
    counts = tuple(
        StudyCounts(
            label,
            s == target.host,
            int(rows[s] - others[s]),
            int(mediators[s]),
            int(outcomes[s]),
            int(sample.dropped[s]),
            sample.count_clusters(s),
        )
        for s, label in enumerate(sample.labels)
        if s < sample.n_sources or s == target.host
    )
    if len(target.rows) != counts[min(target.host, sample.n_sources)].rows:
        settings = {**settings, "Target rows": f"{len(target.rows):,}"}
    control, treated = (str(sample.columns[spec.treatment].label(x)) for x in sample.arm_values)
    mediator = data.mediator if options.integration == "density" else None
    return FitDescription(
        method=method,
        cov_type=options.covariance,
        target=str(target.label),
        outcome=spec.outcome.name,
        mediator=" + ".join(e.name for e in spec.formulas["mediator"].left),
        treatment=spec.treatment,
        treated=treated,
        control=control,
        family=describe(data.outcome.family),
        mediator_family=describe(mediator.family) if mediator else "",
        integration=str(options.integration),
        studies=counts,
        formulas={name: str(formula) for name, formula in spec.formulas.items()},
        settings=settings,
        notes=tuple(dict.fromkeys(notes)),
    )


def describe_learners(learners: dict[str, Any]) -> str:
    kinds = {name: x if isinstance(x, str) else type(x).__name__ for name, x in learners.items()}
    if set(kinds.values()) == {"auto"} and len(kinds) > 4:
        return "auto"
    return ", ".join(f"{name}: {kind}" for name, kind in kinds.items())
