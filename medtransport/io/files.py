"""What all saved files have in common: a named format with a version, and safe writing."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..errors import DataError


class NewerFormatError(DataError):
    """A file is sound, but from a later release."""


class Format(NamedTuple):
    """A kind of file, and the newest version of it. Every earlier version stays readable."""

    format: str
    version: int

    def check(self, header: Mapping[str, Any], path: Path) -> None:
        """Refuse a header that `_asdict` did not give, in this release or an earlier one."""
        version = header.get("version")
        if header.get("format") != self.format or type(version) is not int or version < 1:
            raise ValueError("It names another format.")
        if version > self.version:
            raise NewerFormatError(
                f"{path} has format version {version}, and this medtransport reads up to "
                f"version {self.version}. Upgrade medtransport."
            )


@contextmanager
def reading(path: Path, writer: str, remedy: str, *faults: type[Exception]) -> Iterator[None]:
    """Report as damage whatever unexpected content makes a reader raise."""
    faults += (LookupError, OverflowError, RuntimeError, TypeError, ValueError)
    try:
        yield
    except NewerFormatError:
        raise
    except faults as error:
        reason = f"The entry {error} is absent." if isinstance(error, KeyError) else error
        raise DataError(
            f"{path} is damaged, or is not a file that {writer} wrote. {remedy} {reason}"
        ) from error


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` only if the block completes."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: its folder does not exist.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
