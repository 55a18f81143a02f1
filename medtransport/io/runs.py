"""What an experiment returns, as plain JSON types."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._types import Array
from ..errors import SpecificationError, listing

#: One run as it is saved: ``run``, then ``error`` or else ``names, index, columns, data``.
Run: TypeAlias = dict[str, Any]


def as_frame(returned: Any) -> pd.DataFrame:
    if isinstance(returned, numbers.Real | np.bool_):
        returned = {"value": returned}
    if isinstance(returned, Mapping | pd.Series):
        returned = pd.Series(returned).to_frame("estimate")
    if not isinstance(returned, pd.DataFrame):
        raise SpecificationError(
            "The experiment must return a frame, a dict, a Series or a number, "
            f"not {type(returned).__name__}."
        )
    if "estimate" not in list(returned.columns) or returned.empty:
        raise SpecificationError(
            "The experiment must return at least one row and a column 'estimate'; it returned "
            f"{len(returned)} rows with the columns {listing(returned.columns)}."
        )
    if "run" in returned.index.names:
        raise SpecificationError("The index level 'run' is reserved. Give it another name.")
    return returned


def encode(frame: pd.DataFrame) -> Run:
    """A frame in plain JSON types, so that a run is the same whether or not it was saved."""
    try:
        values = frame.astype(float).to_numpy()
    except (TypeError, ValueError):
        raise SpecificationError(
            "The experiment must return numbers only. Move labels to the index with set_index()."
        ) from None
    index, columns = list(map(levels_of, frame.index)), list(map(str, frame.columns))
    depth = frame.index.nlevels
    if any(len(label) != depth for label in index):
        raise SpecificationError("The experiment's labels must all have the same number of levels.")
    if len(set(index)) < len(index) or len(set(columns)) < len(columns):
        raise SpecificationError(
            "The experiment returned two rows or columns with one label. Give each its own, "
            "for example with pd.concat({'first': ..., 'second': ...})."
        )
    unnamed = ["quantity"] if depth == 1 else [f"level_{i}" for i in range(depth)]
    names = zip(frame.index.names, unnamed, strict=True)
    return {
        "names": [default if name is None else str(name) for name, default in names],
        "index": list(map(list, index)),
        "columns": columns,
        # JSON has no NaN or infinity, but float() reads their names.
        "data": [[x if math.isfinite(x) else str(x) for x in row] for row in values.tolist()],
    }


def levels_of(label: Any) -> tuple[Any, ...]:
    return tuple(map(_plain, label if isinstance(label, tuple) else (label,)))


def _plain(label: Any) -> str | float:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) and math.isfinite(label) else str(label)


def values_of(run: Run) -> Array:
    return np.array(run["data"], dtype=object).astype(float)
