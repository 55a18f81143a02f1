"""The first stage: what each study would report by itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod.families import Gaussian

from .._types import Array
from ..design.columns import Column
from ..design.sample import Sample, Target
from ..design.studies import Studies, build_studies, evaluate
from ..equations.leverage import magnification, sum_clusters
from ..errors import DataError, listing
from ..nuisance.fit import fit_model


@dataclass(frozen=True, eq=False)
class Reported:
    """The first few entries of a vector, with their covariance. The rest need an outcome."""

    values: Array
    covariance: Array


def alone(studies: Studies, study: int) -> Studies:
    """One study by itself, as its own target."""
    sample, spec = studies.sample, studies.spec
    rows = np.flatnonzero(sample.study == study)
    label, arm = sample.labels[study], sample.arm[rows]
    columns = {name: column.take(rows) for name, column in sample.columns.items()}
    columns[spec.study] = Column(spec.study, np.where(arm >= 0, 0.0, np.nan), (label,))
    own = replace(
        sample,
        labels=(label,),
        n_sources=1,
        study=np.zeros(len(rows), int),
        arm=arm,
        has_mediator=sample.has_mediator[rows],
        has_outcome=sample.has_outcome[rows],
        weight=sample.weight[rows],
        cluster=None if sample.cluster is None else sample.cluster[rows],
        columns=columns,
        targets=(Target(label, 0, np.ones(len(rows), bool)),),
        origin=sample.origin[rows],
        dropped=sample.dropped[[study]],
        unused_outcomes=sample.unused_outcomes[[study]],
        notes=(),
    )
    mediator = studies.mediator and (studies.mediator.family or "multinomial")
    return build_studies(spec, own, studies.outcome.family, mediator)


def mediator_scores(studies: Studies) -> tuple[Array, list[str]]:
    """The mediator as one number per row, with a sentence if that took a choice."""
    left, response = studies.spec.formulas["mediator"].left, studies.mediator
    if len(left) > 1:
        raise DataError("There are several mediators, and so no single path.")
    if response is not None:
        column, categories = studies.sample.columns[left[0].columns[0]], response.classes
        values = response.values
    else:
        factor = evaluate(left[0], studies.sample)
        column, categories = Column(factor.name, factor.values[0]), factor.levels or ()
        values = column.values
    if len(categories) <= 2:
        return values, []
    if not column.ordered:
        raise DataError(
            f"The mediator {column.name!r} has unordered categories, and so no single slope or "
            "correlation. If they have an order, store it as an ordered categorical."
        )
    scoring = f"the levels {listing(categories, 12)} of {column.name!r} are scored 0, 1, 2, ..."
    return values, [f"For paths and correlations, {scoring} in that order."]


def paths(studies: Studies, study: int, mediator: Array, left_out: bool) -> Reported:
    """The linear slopes of M on A (α) and of Y on M (β), given each formula's covariates."""
    sample, spec = studies.sample, studies.spec
    roles = {spec.treatment, *spec.mediators}
    regressions = [
        ("mediator", sample.has_mediator, mediator, [sample.arm]),
        ("outcome", sample.has_outcome, studies.outcome.values, [sample.arm, mediator]),
    ]
    found = []
    for name, among, response, regressors in regressions:
        if not len(rows := sample.rows(study, among)):
            break
        terms = studies.designs[name]
        covariates = terms.build(rows)[
            [bool(x - {spec.study}) and not x & roles for x in terms.reads]
        ]
        design = np.vstack([np.ones(len(rows)), covariates, *(x[rows] for x in regressors)])
        where = f"the linear {name} model"
        fit = fit_model(design, response[rows], sample.weight[rows], Gaussian(), 0, where)
        if len(design) - 1 in fit.basis.aliased:
            raise DataError(f"The other columns of {where} determine the path's regressor.")
        if left_out:
            fit = fit.left_out(design, sample.clusters(rows))[0]
        found.append((fit.coef[0, -1], rows, fit.sensitivity[-1] @ fit.scores(slice(None), design)))
    return _combine(sample, study, found)


def correlations(studies: Studies, study: int, mediator: Array, left_out: bool) -> Reported:
    """r_AM, r_AY and r_MY, each on the rows that have both of its variables."""
    sample, outcome = studies.sample, studies.outcome.values
    pairs = [
        (sample.has_mediator, sample.arm, mediator),
        (sample.has_outcome, sample.arm, outcome),
        (sample.has_outcome, mediator, outcome),
    ]
    found = []
    for among, first, second in pairs:
        if not len(rows := sample.rows(study, among)):
            break
        weight = sample.weight[rows] / sample.weight[rows].sum()
        x, y = _standardized(first[rows], weight), _standardized(second[rows], weight)
        r = weight @ (x * y)
        # This influence holds for any distribution; the normal one would not suit a binary A.
        influence = weight * (x * y - r * (x**2 + y**2) / 2)
        if left_out:
            # A row's share of the means and of the two variances that r is divided by.
            share = weight * (1 + (x**2 + y**2) / 2)
            influence *= magnification(sum_clusters(share, sample.clusters(rows), spread=True))
        found.append((r, rows, influence))
    return _combine(sample, study, found)


def _standardized(values: Array, weight: Array) -> Array:
    if np.ptp(values) == 0:
        raise DataError("The mediator or the outcome never varies there.")
    centred = values - weight @ values
    return centred / np.sqrt(weight @ centred**2)


def _combine(sample: Sample, study: int, found: list[tuple[float, Array, Array]]) -> Reported:
    """From each estimate with its rows and their influence, to the joint sandwich."""
    span = sample.span(study)
    influence = np.zeros((len(found), span.stop - span.start))
    for line, (_, rows, values) in zip(influence, found, strict=True):
        line[rows - span.start] = values
    influence = sum_clusters(influence, sample.clusters(span))
    return Reported(np.array([value for value, _, _ in found]), influence @ influence.T)
