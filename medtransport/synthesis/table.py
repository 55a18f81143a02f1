"""Checks on a table of effects and a covariance that were computed elsewhere."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._types import Array
from ..design.studies import Layout
from ..errors import DataError, check_choice, listing
from ..inference.covariance import Covariance
from .effects import SCALES
from .estimates import Estimates


def read_table(table: pd.DataFrame, cov: Any, scale: str) -> tuple[Estimates, Layout]:
    """The cells on the scale of inference, and the labels of the rows and the columns."""
    check_choice("scale", scale, SCALES)
    if np.ndim(table) != 2 or not np.size(table):
        raise DataError(
            "table must be a frame with outcome studies as rows and mediator studies as columns."
        )
    table = pd.DataFrame(table)
    for axis in table.axes:
        if axis.nlevels > 1:
            raise DataError("table needs one label per study, not a MultiIndex.")
        if axis.has_duplicates:
            raise DataError(f"table lists study {listing(axis[axis.duplicated()])} twice.")
    studies = Layout(table.index.tolist(), table.columns.tolist())
    cells = pd.MultiIndex.from_product(studies)
    values = _numbers(table, "table").ravel()
    if not np.isfinite(values).all():
        raise DataError(
            f"table has no finite effect in cell {listing(cells[~np.isfinite(values)])}. "
            "Every outcome study needs an effect with every mediator study."
        )
    if scale != "difference":
        if (values <= 0).any():
            raise DataError(
                f"With scale={scale!r} the table holds ratios, not their logarithms, but cell "
                f"{listing(cells[values <= 0])} is not positive."
            )
        values = np.log(values)
    return Estimates(values, Covariance.of(_read_covariance(cov, cells))), studies


def _read_covariance(cov: Any, cells: pd.MultiIndex) -> Array:
    size = len(cells)
    if np.shape(cov) != (size, size):
        raise DataError(
            f"cov must be {size} × {size}, one row and column per cell, but its shape is "
            f"{np.shape(cov)}."
        )
    if isinstance(cov, pd.DataFrame) and cov.index.nlevels == 2:
        columns = cov.columns if cov.columns.nlevels == 2 else cov.index
        if absent := [cell for cell in cells if cell not in cov.index or cell not in columns]:
            raise DataError(
                f"cov has no entry for cell {listing(absent)}. Label it by (outcome study, "
                "mediator study), or pass an array that runs through the table row by row."
            )
        cov = cov.iloc[cov.index.get_indexer(cells), columns.get_indexer(cells)]
    matrix = _numbers(cov, "cov")
    bad = ~np.isfinite(matrix).all(axis=1) | (np.diag(matrix) < 0)
    if bad.any():
        raise DataError(
            f"cov has a negative variance or a value that is not finite for cell "
            f"{listing(cells[bad])}."
        )
    se = np.sqrt(np.diag(matrix))
    se[se == 0] = se.max() or 1
    correlation = matrix / np.outer(se, se)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise DataError("cov is not symmetric.")
    if linalg.eigvalsh(correlation)[0] < -1e-6:
        raise DataError(
            "cov is not positive semidefinite, so some contrast would have a negative variance. "
            "If it was rounded, pass it with all its digits."
        )
    return (matrix + matrix.T) / 2


def _numbers(values: Any, argument: str) -> Array:
    try:
        return pd.DataFrame(values).to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(f"{argument} must hold only numbers: {error}.") from None
