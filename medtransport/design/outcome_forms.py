"""Outcomes that take two columns: a time to an event, a rate, and a proportion."""

from __future__ import annotations

import ast
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from ..errors import DataError, SpecificationError, check_choice, listing
from .columns import Column
from .families import outcome_family
from .formula import Expression, Formula, Parser, Scope
from .responses import FollowUp, Response, read_outcome
from .sample import Sample

_MEASURES = {"risk": "risk", "rmst": "restricted mean survival time"}


@dataclass(frozen=True)
class OutcomeForm:
    """The two parts of an outcome. A subclass says how they make one."""

    parts: tuple[Expression, ...]

    @property
    def settings(self) -> dict[str, str]:
        """Lines for the summary's header."""
        return {}

    @property
    def arguments(self) -> dict[str, Any]:
        """What `parse_outcome` needs to give this form again."""
        return {}

    def read(self, name: str, parts: list[Column], family: Any, sample: Sample) -> Response:
        raise NotImplementedError


class Rate(OutcomeForm):
    """A count over its exposure, which is also its weight in the fit of Q."""

    @property
    def settings(self) -> dict[str, str]:
        return {"Exposure": self.parts[1].columns[0]}

    @property
    def arguments(self) -> dict[str, Any]:
        return {"exposure": self.parts[1].columns[0]}

    def read(self, name: str, parts: list[Column], family: Any, sample: Sample) -> Response:
        count, exposure = (_amounts(part, sample) for part in parts)
        if outcome_family(family or "poisson").most_classes:
            raise SpecificationError(
                "exposure= gives a rate, which no binomial family can model. For events out of "
                "trials, write 'successes + failures ~ ...'."
            )
        return _quotient(name, count, exposure, parts[1].name, family or "poisson", sample)


class Proportion(OutcomeForm):
    """Successes over trials, which are also their weight in the fit of Q."""

    @property
    def settings(self) -> dict[str, str]:
        return {"Measure": f"{self.parts[0].name} as a proportion of both"}

    def read(self, name: str, parts: list[Column], family: Any, sample: Sample) -> Response:
        whole = all((part.values[sample.has_outcome] % 1 == 0).all() for part in parts)
        if not outcome_family(family or ("binomial" if whole else "gaussian")).most_classes:
            raise SpecificationError(
                f"The outcome formula must have one outcome on its left side. {name} there means "
                "counts of successes and failures, with the binomial family. For their sum, "
                f"write I({name})."
            )
        successes, failures = (_amounts(part, sample) for part in parts)
        trials = successes + failures
        return _quotient(name, successes, trials, name, family or "binomial", sample)


@dataclass(frozen=True)
class Survival(OutcomeForm):
    """Whether the event has happened by the horizon, or the time until then without it."""

    horizon: float
    measure: str

    @property
    def settings(self) -> dict[str, str]:
        return {"Horizon": f"{self.horizon:.10g}", "Measure": _MEASURES[self.measure]}

    @property
    def arguments(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "measure": self.measure}

    def read(self, name: str, parts: list[Column], family: Any, sample: Sample) -> Response:
        time, event = _amounts(parts[0], sample), _events(parts[0].name, parts[1], sample)
        censored, event = ~event & (time < self.horizon), event & (time <= self.horizon)
        self._check_horizon(time, censored, event, sample)
        time, risk = np.minimum(time, self.horizon), self.measure == "risk"
        values = np.where(sample.has_outcome & ~censored, event if risk else time, np.nan)
        family = family or ("binomial" if risk else "gaussian")
        response = read_outcome(Column(name, values), family, sample, recode=False)
        return replace(response, follow_up=FollowUp(time, event, censored))

    def _check_horizon(self, time: Array, censored: Array, event: Array, sample: Sample) -> None:
        ends: dict[int, float] = {}
        for study in sample.outcome_studies:
            for arm in (0, 1):
                rows = sample.rows(study, sample.has_outcome, arm)
                # An arm in which everyone had the event has been followed for ever.
                if time[rows].max() < self.horizon and not event[rows].all():
                    ends[study] = min(ends.get(study, np.inf), time[rows].max())
        if ends:
            cases = (f"{listing([sample.labels[s]])} (at {end:.6g})" for s, end in ends.items())
            raise DataError(
                f"horizon={self.horizon:g} lies beyond the follow-up of an arm in study "
                f"{', '.join(cases)}, so nothing there says what happens by then. Choose a horizon "
                f"of {min(ends.values()):.6g} or less, or leave out the studies that end sooner."
            )
        if not event.any():
            raise DataError(
                f"No event happens by horizon={self.horizon:g}. Give the horizon in the units of "
                f"{self.parts[0].name!r}."
            )


def parse_outcome(
    parser: Parser,
    text: str | None,
    horizon: Any = None,
    measure: str | None = None,
    exposure: Any = None,
) -> tuple[Formula, OutcomeForm | None]:
    """The outcome formula with one left side, and its form if that has two parts."""
    with_surv = Parser(parser.columns, {**parser.namespace, "Surv": _surv})
    formula = with_surv.parse("outcome", text)
    parser.doubts += with_surv.doubts
    left = formula.left
    form: OutcomeForm | None = None
    call = ast.parse(left[0].name.strip(), mode="eval").body
    survival = isinstance(call, ast.Call) and ast.unparse(call.func) == "Surv"
    if len(left) + survival + (exposure is not None) > 2:
        raise SpecificationError(
            "The outcome formula must have one outcome on its left side: a column, "
            "Surv(time, event), successes + failures, or a count with exposure=."
        )
    if isinstance(call, ast.Call) and survival:
        form = _survival(parser, call, horizon, measure or "risk")
    elif horizon is not None or measure is not None:
        raise SpecificationError(
            "horizon= and measure= need the outcome 'Surv(time, event) ~ ...'."
        )
    elif exposure is not None:
        if not isinstance(exposure, str):
            raise SpecificationError("exposure= takes the name of a column, not its values.")
        code = exposure if exposure.isidentifier() else f"Q({exposure!r})"
        form = Rate((left[0], parser.expression("exposure", code)))
    elif len(left) == 2:
        form = Proportion(left)
    if form is None:
        return formula, None
    columns = tuple(dict.fromkeys(column for part in form.parts for column in part.columns))
    scope = Scope(item for part in form.parts for item in part.scope.items())
    whole = Expression(" + ".join(e.name for e in left), "", columns, scope)
    return replace(formula, left=(whole,)), form


def _surv(time: Any, event: Any) -> tuple[Any, Any]:
    return time, event


def _survival(parser: Parser, call: ast.Call, horizon: Any, measure: str) -> Survival:
    try:
        parts = _surv(*call.args, **{str(word.arg): word.value for word in call.keywords})
    except TypeError:
        raise SpecificationError(
            "Surv takes two arguments, as in Surv(time, event). Delayed entry and interval "
            "censoring are not supported."
        ) from None
    check_choice("measure", measure, _MEASURES)
    if isinstance(horizon, bool) or not (
        isinstance(horizon, numbers.Real) and 0 < float(horizon) < np.inf
    ):
        raise SpecificationError(
            f"Surv() needs horizon=, a positive number in the units of {ast.unparse(parts[0])}, "
            f"not {horizon!r}. The effects are on the risk by then, or on the mean time until then."
        )
    expressions = (parser.expression("outcome", ast.unparse(part)) for part in parts)
    return Survival(tuple(expressions), float(horizon), measure)


def _amounts(column: Column, sample: Sample) -> Array:
    """Numbers of 0 or more, in the rows with an outcome."""
    column.refuse_numbers_as_text()
    if (column := column.as_numbers()).levels is not None:
        raise DataError(
            f"{column.name!r} has the labels {listing(column.levels or ())}. Recode it as numbers."
        )
    values = np.where(sample.has_outcome, column.values, np.nan)
    _refuse(values < 0, f"{column.name!r} is negative", sample)
    return values


def _events(time: str, column: Column, sample: Sample) -> Array:
    column = column.as_numbers()
    found = list(map(column.label, np.unique(column.values[sample.has_outcome])))
    if not set(found) <= {0, 1}:
        coding = "R's coding of 2 for an event" if set(found) <= {1, 2} else "other codes"
        raise DataError(
            f"The event {column.name!r} must be 0/1 or boolean, but has the values "
            f"{listing(found)}. For {coding}, write Surv({time}, {column.name} == {found[-1]!r})"
            + ("." if set(found) <= {1, 2} else ", with the code that marks the event.")
        )
    return sample.has_outcome & (column.values == 1)


def _quotient(
    name: str, count: Array, size: Array, size_name: str, family: Any, sample: Sample
) -> Response:
    _refuse(size == 0, f"{size_name!r} is 0", sample)
    response = read_outcome(Column(name, count / size), family, sample, recode=False)
    return replace(response, weight=np.nan_to_num(size))


def _refuse(rows: Array, problem: str, sample: Sample) -> None:
    if rows.any():
        raise DataError(
            f"{problem} in {rows.sum():,} rows of {sample.name(sample.study[rows])}. Correct "
            "them, or set them to NaN for a missing outcome."
        )
