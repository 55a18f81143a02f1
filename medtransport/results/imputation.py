"""Rubin's rules for fits on multiply imputed data."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..errors import SpecificationError
from ..inference.covariance import Covariance
from ..inference.degrees import Parts
from ..inference.description import FitDescription
from .fit import Results


def pool_imputations(results: Iterable[Results]) -> Results:
    """Combine fits of one model to several imputed data sets.

    θ is averaged, and its covariance is the mean covariance plus (1 + 1/m) times the covariance
    between the m fits. Intervals for effects use Rubin's degrees of freedom, and Wald tests the
    D1 statistic with its F distribution.

    Parameters
    ----------
    results : iterable of Results
        Two or more fits with the same studies, target, contrast, formulas and options.

    Returns
    -------
    Results
        It has no ``nuisance`` or ``diagnostics()``; look at those of the single fits.
    """
    fits: list[Results] = list(results) if isinstance(results, Iterable) else [results]
    _check(fits)
    count = len(fits)
    thetas = np.array([fit._theta for fit in fits])
    theta = thetas.mean(axis=0)
    between = (thetas - theta).reshape(count, -1) * np.sqrt((1 + 1 / count) / (count - 1))
    covariance = _mean_covariance([fit._covariance for fit in fits])
    covariance.add(between, between)
    covariance.parts = _mean_parts(fits)

    descriptions = [fit._description for fit in fits]
    notes = {}
    for note in dict.fromkeys(note for description in descriptions for note in description.notes):
        times = sum(note in description.notes for description in descriptions)
        notes[note] = note if times == count else f"In {times} of {count} imputations: {note}"
    doubts = tuple(dict.fromkeys(notes[doubt] for each in descriptions for doubt in each.doubts))
    settings = descriptions[0].settings | {"Imputations": str(count)}
    description = replace(
        descriptions[0], settings=settings, notes=(*notes.values(),), doubts=doubts
    )
    return Results(theta, covariance, description, between=between)


def _mean_covariance(parts: list[Covariance]) -> Covariance:
    count = len(parts)
    if any(part.whole is not None for part in parts):
        return Covariance.of(sum((part.matrix() for part in parts[1:]), parts[0].matrix()) / count)
    # Scaling through a Jacobian keeps each product in the form that it has.
    shrink = sparse.identity(parts[0].size, format="csr") / np.sqrt(count)
    pairs = [pair for part in parts for pair in part.transform(shrink).products]
    return Covariance(parts[0].size, pairs)


def _mean_parts(fits: list[Results]) -> Parts | None:
    parts = [fit._covariance.parts for fit in fits if fit._covariance.parts is not None]
    return Parts.mean(parts) if len(parts) == len(fits) else None


def _check(fits: list[Results]) -> None:
    for position, fit in enumerate(fits, 1):
        if not isinstance(fit, Results):
            raise SpecificationError(
                f"pool_imputations takes what fit() returns, but item {position} is a "
                f"{type(fit).__name__}. Pool one method or one target at a time."
            )
        if fit._between is not None:
            raise SpecificationError(
                f"Fit {position} already pools imputations. Pass all the single fits at once."
            )
    if len(fits) < 2:
        raise SpecificationError(
            f"pool_imputations needs at least two fits, one per imputation, and got {len(fits)}."
        )
    first = _analysis(fits[0]._description)
    for position, fit in enumerate(fits[1:], 2):
        other = _analysis(fit._description)
        for name in first | other:
            if first.get(name) != other.get(name):
                raise SpecificationError(
                    f"Fits 1 and {position} differ in their {name}: {first.get(name)!r} and "
                    f"{other.get(name)!r}. Fit the same model in the same way to every imputation."
                )


def _analysis(description: FitDescription) -> dict[str, object]:
    """What must agree for two fits to be the same analysis."""
    # A subgroup of an imputed covariate changes its size from one imputation to the next.
    settings = {
        name: value for name, value in description.settings.items() if name != "Target rows"
    }
    return {
        "outcome studies": description.layout.outcome,
        "mediator studies": description.layout.mediator,
        "method": description.method,
        "covariance type": description.cov_type,
        "target": description.target,
        "contrast": f"{description.treatment}: {description.treated} against {description.control}",
        "outcome": description.outcome,
        "mediator": description.mediator,
        "family": description.family,
        "mediator family": description.mediator_family,
        "integration": description.integration,
        **{f"{name} formula": "".join(text.split()) for name, text in description.formulas.items()},
        **{f"setting {name!r}": value for name, value in settings.items()},
    }
