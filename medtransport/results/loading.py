"""Reading saved files."""

import os
from pathlib import Path

from ..errors import DataError
from ..io import archive, summary_file
from .fit import Results
from .study_summary import StudySummary


def load(path: str | os.PathLike[str]) -> Results | StudySummary:
    """Read a file that `Results.save` or `StudySummary.save` wrote. Nothing in it is run as code.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Results or StudySummary
        Results do everything except ``nuisance`` and ``diagnostics()``, which need the rows.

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
        theta, covariance, description, between = archive.read(path)
        return Results(theta, covariance, description, between=between)
    if summary_file.is_json(start):
        return StudySummary(summary_file.read(path))
    raise DataError(f"{path} is damaged, or is not a file that medtransport saved.")
