"""Gives a kind of result its `save`."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from ..io import archive
from ..io.archive import Contents


class Kind(NamedTuple):
    """A class of results, with the functions that take it to a file's contents and back."""

    cls: type
    pack: Callable[[Any], Contents]
    unpack: Callable[[Contents], Any]


#: By the name that files give the kind. `loading.py` enters those of this folder.
KINDS: dict[str, Kind] = {}


class Saved:
    """For the classes in `KINDS`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates, their covariance and the summary's facts to a file for `load`.

        The file holds no individual rows, no nuisance models and no pickle. A label that is
        neither text nor a number, such as an interval, is saved as its text. An existing file is
        replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
        """
        (name,) = (name for name, kind in KINDS.items() if isinstance(self, kind.cls))
        archive.save(path, name, KINDS[name].pack(self))
