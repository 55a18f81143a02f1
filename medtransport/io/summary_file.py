"""The summary file: JSON that a data owner can read before releasing it."""

from __future__ import annotations

import json
import math
import os
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError
from ..nuisance.shared import Counts, Definition, SharedModel, SharedStudy
from .archive import atomic_write

FORMAT, VERSION = "medtransport.study_summary", 1
_LABEL, _OPTIONAL_TEXT = (str, int, float, bool), (str, type(None))
# A list of plain values. JSON strings hold no line breaks, so this never matches inside one.
_FLAT_LIST = re.compile(r"\[\n(?: *[^\s\[{].*(?<![\[{])\n)+? *\]")


def is_json(start: bytes) -> bool:
    """Whether a file's first bytes open a JSON object, with or without a byte order mark."""
    return start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{")


def write(path: str | os.PathLike[str], contents: SharedStudy) -> None:
    document = {
        "format": FORMAT,
        "version": VERSION,
        "treatment": contents.treatment,
        "treated": contents.treated,
        "control": contents.control,
        "counts": asdict(contents.counts),
        "mediator": _write_model(contents.mediator),
        "outcome": contents.outcome and _write_model(contents.outcome),
        "definitions": {term: asdict(x) for term, x in contents.definitions.items()},
        "notes": contents.notes,
        # With its own labels, so that a tool which sorts the keys above does no harm.
        "covariance": {"order": list(contents.parameters), "matrix": contents.covariance.tolist()},
    }
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    text = _FLAT_LIST.sub(lambda found: re.sub(r"\n *", " ", found[0]), text)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def read(path: Path) -> SharedStudy:
    try:
        document = json.loads(path.read_text("utf-8-sig"), object_pairs_hook=_without_repeats)
        if document.get("format") != FORMAT or _typed(document["version"], int) < 1:
            raise ValueError("It names another format.")
        if document["version"] <= VERSION:
            return _read_contents(document)
    except (LookupError, OverflowError, RecursionError, ValueError) as error:
        reason = f"The entry {error} is absent." if isinstance(error, KeyError) else error
        raise DataError(
            f"{path} is damaged, or is not a file that medtransport saved. Ask for it again. "
            f"{reason}"
        ) from error
    raise DataError(
        f"{path} has format version {document['version']}, and this medtransport reads up to "
        f"version {VERSION}. Upgrade medtransport."
    )


def _write_model(model: SharedModel) -> dict[str, Any]:
    return {
        "response": model.response,
        "family": model.family,
        "link": model.link,
        "classes": model.classes,
        "coefficients": [dict(zip(model.columns, c, strict=True)) for c in model.coef.tolist()],
        "variance": model.variance,
        "levels": model.levels,
        "aliased": model.aliased,
    }


def _read_contents(document: dict[str, Any]) -> SharedStudy:
    models = {"mediator": _read_model(document["mediator"])}
    if document["outcome"] is not None:
        models["outcome"] = _read_model(document["outcome"])
    counts = _typed(document["counts"], dict)
    return SharedStudy(
        mediator=models["mediator"],
        outcome=models.get("outcome"),
        covariance=_read_covariance(_typed(document["covariance"], dict), models),
        treatment=_typed(document["treatment"], *_OPTIONAL_TEXT),
        treated=_typed(document["treated"], *_LABEL),
        control=_typed(document["control"], *_LABEL),
        counts=Counts(
            rows=_typed(counts["rows"], int),
            mediator_rows=_typed(counts["mediator_rows"], int),
            outcome_rows=_typed(counts["outcome_rows"], int),
            dropped=_typed(counts["dropped"], int),
            clusters=_typed(counts["clusters"], int, type(None)),
        ),
        definitions={
            term: _read_definition(entry)
            for term, entry in _mapping(document["definitions"], dict).items()
        },
        notes=_sequence(document["notes"], str),
    )


def _read_model(entry: Any) -> SharedModel:
    equations = [_numbers(x) for x in _sequence(_typed(entry, dict)["coefficients"], dict)]
    if not equations or any(set(equation) != set(equations[0]) for equation in equations):
        raise ValueError("A model has no equations, or equations with different terms.")
    columns = tuple(equations[0])
    model = SharedModel(
        response=_typed(entry["response"], *_OPTIONAL_TEXT),
        family=_typed(entry["family"], str),
        link=_typed(entry["link"], str),
        columns=columns,
        coef=np.array([[equation[name] for name in columns] for equation in equations]),
        classes=_sequence(entry["classes"], *_LABEL),
        variance=_typed(entry["variance"], int, float, type(None)),
        levels={k: _sequence(v, *_LABEL) for k, v in _typed(entry["levels"], dict).items()},
        aliased={k: _numbers(v) for k, v in _typed(entry["aliased"], dict).items()},
    )
    if len(equations) != len(model.equations):
        raise ValueError("A model's equations do not match its family and classes.")
    return model


def _read_covariance(entry: dict[str, Any], models: dict[str, SharedModel]) -> Any:
    order = [_sequence(name, str) for name in _sequence(entry["order"], list)]
    wanted = [name for role, model in models.items() for name in model.parameters(role)]
    if sorted(order) != sorted(wanted):
        raise ValueError("The labels of the covariance are not those of the coefficients.")
    rows = [_sequence(row, int, float) for row in _sequence(entry["matrix"], list)]
    if {len(rows), *map(len, rows)} != {len(order)}:
        raise ValueError(f"The covariance is not {len(order)} by {len(order)}.")
    positions = [order.index(name) for name in wanted]
    return np.array(rows, dtype=float)[np.ix_(positions, positions)]


def _read_definition(entry: dict[str, Any]) -> Definition:
    return Definition(_mapping(entry["constants"], str), _numbers(entry["checksums"]))


def _typed(value: Any, *kinds: type) -> Any:
    if type(value) not in kinds:
        raise ValueError(f"It has {str(value)[:40]!r} where a {kinds[0].__name__} belongs.")
    if isinstance(value, int | float) and not math.isfinite(value):
        raise ValueError("It holds a number that is not finite.")
    return value


def _sequence(value: Any, *kinds: type) -> tuple[Any, ...]:
    return tuple(_typed(item, *kinds) for item in _typed(value, list))


def _mapping(value: Any, *kinds: type) -> dict[str, Any]:
    return {key: _typed(item, *kinds) for key, item in _typed(value, dict).items()}


def _numbers(value: Any) -> dict[str, float]:
    return {key: float(item) for key, item in _mapping(value, float, int).items()}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("It has two entries with the same name.")
    return found
