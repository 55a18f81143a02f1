"""Reading saved files, and what each kind of result keeps in its file."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.run import TargetFit
from ..design.studies import Layout
from ..errors import DataError, check_choice
from ..io import archive, summary_file
from ..io.archive import Contents
from ..synthesis.effects import SCALES
from ..synthesis.estimates import Estimates, Quotients
from .comparison import Comparison
from .fit import Results
from .grid import EffectGrid
from .paths import PathResults
from .saving import KINDS, Kind
from .sensitivity import Sensitivity
from .study_summary import StudySummary
from .targets import TargetResults


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that a result's or a study summary's ``save`` wrote. Nothing in it is run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    object
        Of the class that was saved. Results do everything except what needs the rows, such as
        ``nuisance`` and ``diagnostics()``.

    Raises
    ------
    DataError
        If the file is damaged, of another kind, or from a newer version of the format.
    """
    path = Path(path).expanduser()
    with path.open("rb") as file:
        start = file.read(64)
    # The content, not the suffix, tells the kind of file.
    if start.startswith(archive.SIGNATURE):
        return archive.read(path, {name: kind.unpack for name, kind in KINDS.items()})
    if summary_file.is_json(start):
        return StudySummary(summary_file.read(path))
    raise DataError(f"{path} is damaged, or is not a file that medtransport saved.")


def pack_fits(fits: Iterable[Results], **facts: Any) -> Contents:
    """Fits with no covariance between them."""
    fits = list(fits)
    thetas = [Estimates(fit._theta.ravel(), fit._covariance, fit._between) for fit in fits]
    return Contents(thetas, [fit._description for fit in fits], facts)


def unpack_fits(saved: Contents) -> list[Results]:
    return [
        Results(x.values.reshape(said.layout.shape), x.covariance, said, between=x.between)
        for x, said in zip(saved.estimates, saved.descriptions, strict=True)
    ]


def _labelled(saved: Contents, items: Iterable[Any]) -> dict[Any, Any]:
    return dict(zip(_labels(saved.facts["labels"]), items, strict=True))


def _labels(listed: list[Any]) -> list[Any]:
    """JSON turns a label that is a tuple into a list."""
    return [tuple(_labels(x)) if isinstance(x, list) else x for x in listed]


def _stacked(saved: Contents) -> tuple[Estimates, np.ndarray]:
    """Jointly estimated values, and the same as one θ for each description."""
    (theta,), descriptions = saved.estimates, saved.descriptions
    (shape,) = {description.layout.shape for description in descriptions}
    return theta, theta.values.reshape(len(descriptions), *shape)


def _pack_targets(targets: TargetResults) -> Contents:
    fits = targets.values()
    theta = Estimates(np.concatenate([fit._theta.ravel() for fit in fits]), targets._covariance)
    return Contents([theta], [fit._description for fit in fits], {"labels": list(targets)})


def _unpack_targets(saved: Contents) -> TargetResults:
    joint, thetas = _stacked(saved)
    fits = map(TargetFit, thetas, saved.descriptions)
    return TargetResults(_labelled(saved, fits), joint.covariance)


def _pack_paths(paths: PathResults) -> Contents:
    described = paths._descriptions
    return Contents([paths._theta], list(described.values()), {"labels": list(described)})


def _pack_grid(grid: EffectGrid) -> Contents:
    cells = grid._cells
    facts = {"name": grid._name, "scale": grid._scale, "studies": grid._studies}
    return Contents(
        [cells.parts if isinstance(cells, Quotients) else cells],
        [grid._description] if grid._description else [],
        facts | {"order": grid._order, "quotients": isinstance(cells, Quotients)},
    )


def _unpack_grid(saved: Contents) -> EffectGrid:
    (cells,), facts, grid = saved.estimates, saved.facts, EffectGrid.__new__(EffectGrid)
    check_choice("scale", facts["scale"], SCALES)
    grid._cells = Quotients(cells) if facts["quotients"] else cells
    grid._name, grid._scale = facts["name"], facts["scale"]
    grid._studies = Layout(*map(_labels, facts["studies"]))
    grid._order = tuple(_labels(facts["order"]))
    grid._description = next(iter(saved.descriptions), None)
    if len(grid._cells.values) != math.prod(grid._shape):
        raise ValueError("Its arrays do not match its studies.")
    return grid


KINDS.update(
    fit=Kind(Results, lambda fit: pack_fits([fit]), lambda saved: unpack_fits(saved)[0]),
    comparison=Kind(
        Comparison,
        lambda fits: pack_fits(fits.values(), labels=list(fits)),
        lambda saved: Comparison(_labelled(saved, unpack_fits(saved))),
    ),
    targets=Kind(TargetResults, _pack_targets, _unpack_targets),
    paths=Kind(
        PathResults,
        _pack_paths,
        lambda saved: PathResults(_stacked(saved)[0], _labelled(saved, saved.descriptions)),
    ),
    sensitivity=Kind(
        Sensitivity,
        lambda x: pack_fits([x[value] for value in x], labels=list(x), header=x._header()),
        lambda saved: Sensitivity(_labelled(saved, unpack_fits(saved)), **saved.facts["header"]),
    ),
    grid=Kind(EffectGrid, _pack_grid, _unpack_grid),
)
