"""The file that a Monte Carlo study resumes from."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import DataError, SpecificationError
from .files import Format, reading
from .runs import Run, values_of

_FORMAT = Format("medtransport.monte_carlo", 1)


@dataclass(frozen=True)
class Journal:
    """A file of JSON lines: a header with the seed, then the runs in order."""

    path: Path

    def resume(self, seed: int, any_seed: bool) -> tuple[int, list[Run]]:
        """The seed and the saved runs, with the file made ready for `append`."""
        content = self.path.read_bytes() if self.path.exists() else b""
        if not content:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.append({**_FORMAT._asdict(), "seed": seed})
            return seed, []
        *lines, unfinished = content.split(b"\n")
        saved_seed = self._read_seed(lines[0] if lines else b"")
        if saved_seed != seed and not any_seed:
            raise SpecificationError(
                f"{self.path} holds runs with another seed. Pass rng={saved_seed} to continue "
                "them, or use another path."
            )
        runs = [self._read_run(line, number) for number, line in enumerate(lines[1:])]
        if unfinished:
            os.truncate(self.path, len(content) - len(unfinished))
        return saved_seed, runs

    def append(self, entry: dict[str, Any]) -> None:
        with self.path.open("ab") as file:
            file.write(json.dumps(entry, separators=(",", ":"), allow_nan=False).encode() + b"\n")

    def _read_seed(self, line: bytes) -> int:
        header = _parse(line)
        with reading(self.path, "monte_carlo", "Use another path."):
            _FORMAT.check(header, self.path)
            if not isinstance(header["seed"], int) or header["seed"] < 0:
                raise ValueError("Its seed is no whole number of 0 or more.")
        return header["seed"]

    def _read_run(self, line: bytes, number: int) -> Run:
        run = _parse(line)
        if run.get("run") != number or not _is_whole(run):
            raise DataError(
                f"Line {number + 2} of {self.path} is not run {number}: the file is damaged, or "
                "two processes wrote to it at once. Delete that line and all after it to resume."
            )
        return run


def _parse(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _is_whole(run: Run) -> bool:
    if "error" in run:
        return isinstance(run["error"], str)
    try:
        return (
            "estimate" in run["columns"]
            and values_of(run).shape == (len(run["index"]), len(run["columns"]))
            and all(len(label) == len(run["names"]) for label in run["index"])
        )
    except (KeyError, TypeError, ValueError):
        return False
