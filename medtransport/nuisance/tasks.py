"""The response, rows and family of each nuisance model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from statsmodels.genmod.families import Binomial

from .._types import Array
from ..design.model_data import ModelData
from ..design.sample import Target
from .setups import ModelSetup


def define(name: str, data: ModelData, target: Target) -> ModelSetup:
    """The task behind a model's name. One with no groups has nothing to fit."""
    sample = data.sample
    sources, logit = range(sample.n_sources), Binomial()

    def by_study(
        response: Array, family: Any, among: Array, which: Iterable[int], **more: Any
    ) -> ModelSetup:
        chosen = [int(study) for study in which]
        groups = [chosen] if chosen and data.spec.is_pooled(name) else [[s] for s in chosen]
        return ModelSetup(name, data, data.designs[name], response, family, among, groups, **more)

    def missingness(observed: Array, among: Array, candidates: Iterable[int]) -> ModelSetup:
        lacking = sample.count(among & ~observed & (sample.weight > 0))
        return by_study(observed * 1.0, logit, among, [s for s in candidates if lacking[s]])

    def membership(first: int, among: Array) -> ModelSetup:
        members = [first, *(study for study in sources if study != first)]
        position = np.zeros(len(sample.labels), int)
        position[members] = np.arange(len(members))
        classes = tuple(sample.labels[study] for study in members)
        groups = [members] if len(members) > 1 else []
        response = position[sample.study]
        return ModelSetup(
            name, data, data.designs[name], response, None, among, groups, classes, members
        )

    def share(inside: Array) -> ModelSetup:
        # Every study reads the host's fit, so they form one group although only it has rows.
        host = (sample.study == target.host) & (sample.weight > 0)
        everyone = [list(range(len(sample.labels)))] if not inside[host].all() else []
        return ModelSetup(
            name, data, data.designs["membership"], inside * 1.0, logit, host, everyone
        )

    in_host = sample.study == target.host
    match name:
        case "outcome":
            outcome = data.outcome
            return by_study(
                outcome.values, outcome.family, sample.has_outcome, sample.outcome_studies
            )
        case "mediator" if (mediator := data.mediator) is not None:
            return by_study(
                mediator.values,
                mediator.family,
                sample.has_mediator,
                sources,
                classes=mediator.classes,
            )
        case "propensity":
            return by_study(sample.arm * 1.0, logit, sample.is_source, sources)
        case "propensity_given_mediator":
            return by_study(sample.arm * 1.0, logit, sample.has_mediator, sources)
        case "mediator_missing":
            return missingness(sample.has_mediator, sample.is_source, sources)
        case "outcome_missing":
            return missingness(sample.has_outcome, sample.has_mediator, sample.outcome_studies)
        case "membership":
            pure_target = in_host & (target.host >= sample.n_sources)
            return membership(target.host, sample.is_source | pure_target)
        case "membership_given_mediator":
            return membership(0, sample.has_mediator)
        case "target_share":
            return share(target.population)
        case "source_share":
            return share(sample.is_source | (target.host >= sample.n_sources))
    raise KeyError(name)
