"""The results file: a zip archive of numeric arrays and one JSON header, with no pickle."""

import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..estimators.methods import METHODS
from ..inference.covariance import Covariance
from ..inference.degrees import Parts
from ..inference.description import FitDescription, StudyCounts
from .files import Format, atomic_write, reading

FORMAT = Format("medtransport.results", 2)
#: The first bytes of every zip archive.
SIGNATURE = b"PK"
_SPARSE_PARTS = ("data", "indices", "indptr")


def write(
    path: str | os.PathLike[str],
    theta: Array,
    covariance: Covariance,
    description: FitDescription,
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
        **FORMAT._asdict(),
        "record": asdict(description),
        "arrays": list(arrays),
        "products": len(products),
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header, indent=1, default=np.generic.item))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: Path) -> tuple[Array, Covariance, FitDescription, Array | None]:
    """Read and check what `write` wrote."""
    faults = zipfile.BadZipFile, zlib.error, EOFError, OSError
    with (
        reading(path, "Results.save", "Copy or save it again.", *faults),
        zipfile.ZipFile(path) as archive,
    ):
        header = json.loads(archive.read("header.json"))
        FORMAT.check(dict(header), path)
        # Reading a whole member verifies its checksum before numpy sees it.
        members = {name: io.BytesIO(archive.read(f"{name}.npy")) for name in header["arrays"]}
        arrays = {k: np.lib.format.read_array(v, allow_pickle=False) for k, v in members.items()}
        return _assemble(header, arrays)


def _assemble(
    header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> tuple[Array, Covariance, FitDescription, Array | None]:
    fields = header["record"]
    studies = tuple(StudyCounts(**study) for study in fields["studies"])
    said = {name: tuple(fields.get(name, ())) for name in ("notes", "doubts", "order")}
    description = FitDescription(**fields | said | {"studies": studies})
    if description.method not in METHODS:
        raise ValueError(f"Its method {description.method!r} is unknown.")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("It  holds a value that is not finite.")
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
    elif draws := re.search(r"within study ([\d,]+) times", " ".join(description.notes)):
        # Version 1 kept the number of bootstrap resamples in its notes alone.
        covariance.parts = Parts.resampled(size, int(draws[1].replace(",", "")))
    shape = description.layout.shape
    if not agree or theta.shape != shape or (between is not None and between.shape[1:] != (size,)):
        raise ValueError("Its arrays do not match its studies.")
    return theta, covariance, description, between


def _parts(arrays: Mapping[str, Array], size: int) -> Parts:
    plain = ("shared", "loading", "study", "df", "least")
    own = _unpack("parts.own", arrays, arrays["parts.loading"].shape[1])
    jacobian = _unpack("parts.jacobian", arrays, own.shape[1])
    parts = Parts(own=own, jacobian=jacobian, **{name: arrays[f"parts.{name}"] for name in plain})
    if jacobian.shape[0] != size or not (parts.df > 0).all():
        raise ValueError("Its degrees of freedom do not match its estimates.")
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
