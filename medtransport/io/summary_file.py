"""The summary file: JSON that a data owner can read before releasing it."""

import json
import math
import os
import re
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from .._types import Array
from ..nuisance.shared import SharedModel, SharedStudy
from .files import Format, atomic_write, reading

FORMAT = Format("medtransport.study_summary", 2)
# A list of plain values. JSON strings hold no line breaks, so this never matches inside one.
_FLAT_LIST = re.compile(r"\[\n(?: *[^\s\[{].*(?<![\[{])\n)+? *\]")


def is_json(start: bytes) -> bool:
    """Whether a file's first bytes open a JSON object, in any encoding that `_decode` reads."""
    return start.decode(json.detect_encoding(start), "replace").lstrip().startswith("{")


def write(path: str | os.PathLike[str], contents: SharedStudy) -> None:
    document = {
        **FORMAT._asdict(),
        "treatment": contents.treatment,
        "treated": contents.treated,
        "control": contents.control,
        "counts": asdict(contents.counts),
        "mediator": _write_model(contents.mediator),
        "outcome": contents.outcome and _write_model(contents.outcome),
        "definitions": {term: asdict(x) for term, x in contents.definitions.items()},
        "notes": contents.notes,
        # With its own labels, so that a tool which sorts the keys above does no harm.
        "covariance": {
            "order": list(contents.parameters),
            "matrix": contents.covariance.tolist(),
            "HC3": None if contents.hc3 is None else contents.hc3.tolist(),
        },
        "df": contents.df,
    }
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    text = _FLAT_LIST.sub(lambda found: re.sub(r"\n *", " ", found[0]), text)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def read(path: Path) -> SharedStudy:
    with reading(path, "StudySummary.save", "Ask for it again."):
        document = json.loads(_decode(path.read_bytes()), object_pairs_hook=_without_repeats)
        FORMAT.check(document, path)
        mediator = _read_model(document["mediator"])
        outcome = None if document["outcome"] is None else _read_model(document["outcome"])
        names = [
            *mediator.parameters("mediator"),
            *(outcome.parameters("outcome") if outcome else ()),
        ]
        entry = _typed(dict, document["covariance"])
        if document["version"] == 1:
            entry["HC3"], document["df"] = None, {}
        return _typed(
            SharedStudy,
            document,
            mediator=mediator,
            outcome=outcome,
            covariance=_read_covariance(entry, "matrix", names),
            hc3=None if entry["HC3"] is None else _read_covariance(entry, "HC3", names),
        )


def _decode(content: bytes) -> str:
    """The text, also after an editor has saved it as UTF-16 or in Windows' Western encoding."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        # If this guess garbles a name, the centre refuses it as unlike its own.
        return content.decode("cp1252", "replace")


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


def _read_model(entry: Any) -> SharedModel:
    equations = _typed(tuple[dict[str, float], ...], _typed(dict, entry)["coefficients"])
    if not equations or any(set(equation) != set(equations[0]) for equation in equations):
        raise ValueError("A model has no equations, or equations with different terms.")
    columns = tuple(equations[0])
    coef = np.array([[equation[name] for name in columns] for equation in equations])
    model = _typed(SharedModel, entry, columns=columns, coef=coef)
    if len(equations) != len(model.equations):
        raise ValueError("A model's equations do not match its family and classes.")
    return model


def _read_covariance(entry: dict[str, Any], key: str, wanted: list[tuple[str, str]]) -> Array:
    order = _typed(tuple[tuple[str, ...], ...], entry["order"])
    if sorted(order) != sorted(wanted):
        raise ValueError("The labels of the covariance are not those of the coefficients.")
    rows = _typed(tuple[tuple[float, ...], ...], entry[key])
    if {len(rows), *map(len, rows)} != {len(order)}:
        raise ValueError(f"The covariance is not {len(order)} by {len(order)}.")
    positions = [order.index(name) for name in wanted]
    return np.array(rows)[np.ix_(positions, positions)]


def _typed(kind: Any, value: Any, **known: Any) -> Any:
    """A JSON value as an annotated type. Of a dataclass, some fields may be `known` already."""
    parts = get_args(kind)
    if isinstance(kind, type) and is_dataclass(kind):
        entry, hints = _typed(dict, value), get_type_hints(kind)
        return kind(**known, **{k: _typed(hints[k], entry[k]) for k in hints if k not in known})
    if get_origin(kind) is tuple:
        return tuple(_typed(parts[0], item) for item in _typed(list, value))
    if get_origin(kind) is dict:
        return {key: _typed(parts[1], item) for key, item in _typed(dict, value).items()}
    kinds = parts or (kind,)
    if type(value) is int and int not in kinds and float in kinds:
        value = float(value)
    if type(value) not in kinds:
        raise ValueError(f"It has {str(value)[:40]!r} where a {kinds[0].__name__} belongs.")
    if isinstance(value, int | float) and not math.isfinite(value):
        raise ValueError("It holds a number that is not finite.")
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("It has two entries with the same name.")
    return found
