"""Which way to average over the mediator, when the user leaves it open."""

from __future__ import annotations

import numpy as np

from ..design.studies import Studies
from ..equations.blocks import Block
from ..errors import SpecificationError, check_choice, listing
from ..nuisance.models import Nuisance

_CHUNK = 5_000
# A smooth term does not cover this share of its range in 1/2000 of the mediator's.
_JUMP = 0.05


def choose_integration(studies: Studies, asked: str | None) -> tuple[str, list[str]]:
    """The integration, with a note if it is not the usual one or is not exact."""
    check_choice("integration", asked, (None, "auto", "density", "regression"))
    if asked == "regression":
        return asked, []
    if reason := _obstacle(studies):
        if asked == "density":
            raise SpecificationError(
                f"integration='density' is not possible, because {reason}. Use "
                "integration='regression'."
            )
    elif not (reason := _jump(studies)):
        return "density", []
    elif asked == "density":
        return asked, [f"Consider integration='regression': {reason}."]
    return "regression", [f"Regression integration was chosen because {reason}."]


def against_density(studies: Studies) -> str | None:
    """Why density integration is undefined or inexact, if it is."""
    return _obstacle(studies) or _jump(studies)


def untransported(studies: Studies) -> str | None:
    """A warning on covariates of Q that the regression for b does not see."""
    spec = studies.spec
    seen = spec.formulas["mediator"].columns
    if not (unseen := [name for name in spec.covariates(["outcome"]) if name not in seen]):
        return None
    return (
        f"The mediator formula lacks {listing(unseen)}, which the outcome formula has. Under "
        "regression integration its right side must describe the mean outcome, or the G-formula "
        "is not adjusted to the target for those columns. Add them to the mediator formula."
    )


def is_continuous(studies: Studies) -> bool:
    return studies.mediator is not None and studies.mediator.support is None


def _obstacle(studies: Studies) -> str | None:
    left = studies.spec.formulas["mediator"].left
    if studies.mediator is None:
        return (
            "there are several mediators"
            if len(left) > 1
            else f"the mediator is transformed, as {left[0].name}"
        )
    name = studies.spec.mediators[0]
    factors = [
        f for f in studies.designs["outcome"].factors.values() if name in f.expression.columns
    ]
    for factor in factors:
        if not factor.is_rowwise():
            return f"the outcome term {factor.name} depends on all rows at once"
    curved = [factor for factor in factors if factor.name != name]
    if not (curved and is_continuous(studies)):
        return None
    sample = studies.sample
    mediator = Nuisance(studies, sample.targets[0]).mediator
    for start in range(0, len(sample), _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, len(sample)))
        # The outermost nodes, and one between them for a term that is defined at levels only.
        nodes = mediator.nodes(Block(sample, rows))[0]
        nodes = nodes[[0, (len(nodes) - 1) // 2, -1]]
        extremes = np.stack(
            [nodes.min(axis=(0, 1, 2, 3, 4)), nodes[1, 0, 0, 0, 0], nodes.max(axis=(0, 1, 2, 3, 4))]
        )
        settings = studies.settings(np.zeros(1, int), np.array([[[0]], [[1]]]), extremes)
        for factor in curved:
            try:
                factor.at(rows, settings)
            except SpecificationError:
                return (
                    f"the outcome term {factor.name} is undefined at some values that a Gaussian "
                    "mediator can take"
                )
    return None


def _jump(studies: Studies) -> str | None:
    """Looks along a continuous mediator for a step, as in ``I(m > 0)`` or ``np.floor(m)``."""
    if not is_continuous(studies):
        return None
    name, sample = studies.spec.mediators[0], studies.sample
    observed = sample.columns[name].distinct()
    path = np.linspace(observed[0], observed[-1], 2000)[:, None]
    rows = np.linspace(0, len(sample) - 1, 10).astype(int)
    settings = studies.settings(np.zeros(1, int), np.array([[[0]], [[1]]]), path)
    for factor in studies.designs["outcome"].factors.values():
        if name in factor.expression.columns:
            values = factor.at(rows, settings)
            steps = np.abs(np.diff(values, axis=-3)).max(axis=-3)
            if (steps > _JUMP * np.ptp(values, axis=-3)).any():
                return (
                    f"the outcome term {factor.name} jumps with the mediator, which quadrature "
                    "follows only roughly"
                )
    return None
