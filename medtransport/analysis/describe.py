"""Writes down what was analysed, for the summary and for saved results."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from ..design.model_data import ModelData
from ..design.sample import Target
from ..design.studies import Counts
from ..estimators.options import Options
from ..report.description import FitDescription, StudyCounts


def describe_fit(
    data: ModelData,
    target: Target,
    method: str,
    options: Options,
    settings: dict[str, str],
    notes: Iterable[str],
    shared: Sequence[Counts] = (),
) -> FitDescription:
    """Sources that have no rows in the data bring their `shared` counts."""
    spec, sample = data.spec, data.sample
    sizes = [*shared, *map(sample.counts, range(len(shared), len(sample.labels)))]
    counts = tuple(
        StudyCounts(**vars(sizes[s]), label=label, is_target=s == target.host)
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
        family=str(data.outcome.family),
        mediator_family=str(mediator.family) if mediator else "",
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
