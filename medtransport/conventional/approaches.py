"""The three approaches, each as a first stage, a pooling and an effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._types import Array
from ..analysis.plan import Plan
from ..analysis.request import Request
from ..analysis.run import Analysis
from ..design.sample import Sample
from ..errors import DataError, SpecificationError, listing
from ..results import Results
from . import pooling, within
from .results import Approach, ConventionalResults
from .within import Reported


def analyse_conventionally(plan: Plan, request: Request) -> ConventionalResults:
    """Run the request on all studies together, and the three approaches beside it."""
    (outcome,) = Analysis(plan, request).run().values()
    transported = Results(outcome.thetas[0], outcome.covariance, outcome.records[0])
    studies, sample = plan.studies, plan.studies.sample
    notes: list[str] = []

    def own_effect(study: int) -> Reported:
        own_plan = replace(plan, studies=within.alone(studies, study))
        (own,) = Analysis(own_plan, request).run().values()
        notes.extend(
            f"With {sample.name([study])} alone: {note}"
            for note in own.records[0].notes
            if note not in outcome.records[0].notes
        )
        result = Results(own.thetas[0], own.covariance, own.records[0])
        return Reported(np.array([result.params["nie"]]), np.array([[result.bse["nie"] ** 2]]))

    sources = list(range(sample.n_sources))
    approaches = {
        "study_effects": _run(
            sample, list(sample.outcome_studies), own_effect, pooling.mean_effect, ("nie",)
        )
    }
    linear = {
        "path_product": (within.paths, pooling.path_product, ("alpha", "beta")),
        "correlations": (
            within.correlations,
            pooling.standardized_product,
            ("r_am", "r_ay", "r_my"),
        ),
    }
    try:
        mediator, scoring = within.mediator_scores(studies)
    except DataError as error:
        approaches |= {name: Approach(x[-1], obstacle=str(error)) for name, x in linear.items()}
    else:
        notes += scoring
        for name, (stage, effect, parts) in linear.items():
            report = partial(
                stage, studies, mediator=mediator, left_out=request.covariance == "HC3"
            )
            approaches[name] = _run(sample, sources, report, effect, parts)
    if pooled := [name for name in studies.spec.formulas if studies.spec.is_pooled(name)]:
        notes.append(
            f"The formulas {listing(pooled, 8)} share coefficients across studies. The "
            "conventional approaches need independent studies, so they fit each by itself."
        )
    return ConventionalResults(transported, outcome.records[0], approaches, notes)


def _run(
    sample: Sample,
    chosen: list[int],
    report: Callable[[int], Reported],
    effect: Callable[[Array], tuple[float, Array]],
    parts: tuple[str, ...],
) -> Approach:
    reports, left_out = {}, {}
    for study in chosen:
        try:
            reports[sample.labels[study]] = _with_variance(report(study))
        except (DataError, SpecificationError) as error:
            left_out[sample.labels[study]] = str(error)
    approach = Approach(parts, reports, left_out)
    complete = sum(len(found.values) == len(parts) for found in reports.values())
    if complete < 2:
        reason = f"Pooling needs two studies with an outcome, and has {complete}."
        return replace(approach, obstacle=reason)
    try:
        fit = pooling.pool(list(reports.values()))
    except DataError as error:
        return replace(approach, obstacle=str(error))
    estimate, gradient = effect(fit.params)
    return replace(approach, fit=fit, estimate=estimate, variance=gradient @ fit.cov @ gradient)


def _with_variance(report: Reported) -> Reported:
    # A study with no sampling variance would take all of the weight.
    se = np.sqrt(np.diag(report.covariance))
    if not (se > 1e-10 * np.abs(report.values)).all() or (
        np.linalg.eigvalsh(report.covariance / np.outer(se, se))[0] < 1e-10
    ):
        raise DataError("Its sampling covariance is singular, so it cannot be weighted.")
    return report
