"""The results file: a zip archive of numeric arrays and one JSON header, with no pickle."""

import io
import json
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from ._types import Array
from .covariance import Covariance
from .degrees import Parts
from .errors import DataError
from .record import METHOD_NAMES, Record, StudyRecord

FORMAT, VERSION = "medtransport.results", 2
#: The first bytes of every zip archive.
SIGNATURE = b"PK"
_SPARSE_PARTS = ("data", "indices", "indptr")
#: What zipfile, json and numpy raise on bytes that are not what they expect.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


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


def write(
    path: str | os.PathLike[str],
    theta: Array,
    covariance: Covariance,
    record: Record,
    between: Array | None,
) -> None:
    """Write the parts of a `Results`."""
    arrays: dict[str, Any] = {"theta": theta}
    if between is not None:
        arrays["between"] = between
    if covariance.whole is not None:
        arrays["covariance"] = covariance.whole
    products = _without_rows(covariance.products)
    for index, (left, right) in enumerate(products):
        arrays |= _pack(f"left{index}", left)
        if right is not left:
            arrays |= _pack(f"right{index}", right)
    if covariance.parts is not None:
        for name, array in vars(covariance.parts).items():
            arrays |= _pack(f"parts.{name}", array)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "record": asdict(record),
        "arrays": list(arrays),
        "products": len(products),
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header, indent=1, default=np.generic.item))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: Path) -> tuple[Array, Covariance, Record, Array | None]:
    """Read and check what `write` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            _check_version(header, path)
            # Reading a whole member verifies its checksum before numpy sees it.
            arrays = {
                name: np.lib.format.read_array(
                    io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False
                )
                for name in header["arrays"]
            }
        return _assemble(header, arrays)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(
            f"{path} is damaged, or was not written by Results.save ({error}). "
            "Copy or save it again."
        ) from error


def _check_version(header: Mapping[str, Any], path: Path) -> None:
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise DataError(
            f"{path} has format version {header['version']}, and this medtransport reads up to "
            f"version {VERSION}. Upgrade medtransport."
        )


def _assemble(
    header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> tuple[Array, Covariance, Record, Array | None]:
    fields = header["record"]
    studies = tuple(StudyRecord(**study) for study in fields["studies"])
    record = Record(**fields | {"studies": studies, "notes": tuple(fields["notes"])})
    if record.method not in METHOD_NAMES:
        raise ValueError(f"its method {record.method!r} is unknown")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds a value that is not finite")
    theta, between = arrays["theta"], arrays.get("between")
    size = theta.size
    if "covariance" in arrays:
        covariance = Covariance.of(arrays["covariance"])
        agree = arrays["covariance"].shape == (size, size)
    else:
        lefts = [_unpack(f"left{i}", arrays, size) for i in range(header["products"])]
        rights = [_unpack(f"right{i}", arrays, size, left) for i, left in enumerate(lefts)]
        pairs = list(zip(lefts, rights, strict=True))
        agree = all(left.shape == right.shape == (left.shape[0], size) for left, right in pairs)
        covariance = Covariance(size, pairs)
    if "parts.df" in arrays:
        covariance.parts = _parts(arrays, size)
    elif draws := re.search(r"within study ([\d,]+) times", " ".join(record.notes)):
        # Version 1 kept the number of bootstrap resamples in its notes alone.
        covariance.parts = Parts.resampled(size, int(draws[1].replace(",", "")))
    shape = (len(record.outcome_studies), len(record.mediator_studies), 2, 2)
    if not agree or theta.shape != shape or (between is not None and between.shape[1:] != (size,)):
        raise ValueError("its arrays do not match its studies")
    return theta, covariance, record, between


def _parts(arrays: Mapping[str, Array], size: int) -> Parts:
    plain = ("shared", "loading", "study", "df", "least")
    own = _unpack("parts.own", arrays, arrays["parts.loading"].shape[1])
    jacobian = _unpack("parts.jacobian", arrays, own.shape[1])
    parts = Parts(own=own, jacobian=jacobian, **{name: arrays[f"parts.{name}"] for name in plain})
    if jacobian.shape[0] != size or not (parts.df > 0).all():
        raise ValueError("its degrees of freedom do not match its estimates")
    parts.inverse_df(np.ones(size))  # raises if the other shapes disagree
    return parts


def _without_rows(products: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """The same covariance, with no factor whose rows are the influences of individuals.

    Such factors are dense and squared. Their joint triangular factor depends on the sum of
    squares alone, so it discloses no more than the covariance does.
    """
    dense, rest = [], []
    for left, right in products:
        if left is right and not sparse.issparse(left):
            dense.append(left)
        else:
            rest.append((left, right))
    if not dense:
        return rest
    triangle = np.linalg.qr(np.vstack(dense), mode="r")
    return [*rest, (triangle, triangle)]


def _pack(name: str, factor: Any) -> dict[str, Array]:
    if not sparse.issparse(factor):
        return {name: factor}
    factor = factor.tocsr()
    return {f"{name}.{part}": getattr(factor, part) for part in _SPARSE_PARTS}


def _unpack(name: str, arrays: Mapping[str, Array], size: int, default: Any = None) -> Any:
    if f"{name}.data" not in arrays:
        return arrays[name] if default is None else arrays.get(name, default)
    parts = tuple(arrays[f"{name}.{part}"] for part in _SPARSE_PARTS)
    factor = sparse.csr_matrix(parts, shape=(len(parts[2]) - 1, size))
    factor.check_format(full_check=True)
    return factor
