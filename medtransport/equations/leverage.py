"""Residuals against the fit without their own row or cluster, to first order."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Array

#: A fit that passes through a row says nothing of that row's noise, however far it is magnified.
MOST_LEVERAGE = 0.95
#: The furthest that one row can move a logit. A risk has crossed its whole range by then, but its
#: tangent goes on without limit where a fit is nearly separated.
MOST_MOVE = 10.0


def cluster_starts(cluster: Array) -> Array:
    """Where each run of one cluster begins."""
    return np.flatnonzero(np.diff(cluster, prepend=-1))


def sum_clusters(values: Array, cluster: Array | None, spread: bool = False) -> Array:
    """Sums along the last axis: one for each cluster, or if `spread` one for each of its rows."""
    if cluster is None:
        return values
    starts = cluster_starts(cluster)
    sums = np.add.reduceat(values, starts, axis=-1)
    return np.repeat(sums, np.diff(starts, append=len(cluster)), axis=-1) if spread else sums


def magnification(leverage: Array) -> Array:
    """1 / (1 − h)."""
    return 1 / (1 - np.clip(leverage, 0, MOST_LEVERAGE))


def whitening(information: Array) -> Array:
    """A matrix that makes the information the identity, where it has any."""
    values, axes = np.linalg.eigh(information)
    kept = values > 1e-14 * values[..., -1:]
    return np.swapaxes(axes, -1, -2) * (kept / np.sqrt(np.where(kept, values, 1)))[..., None]


def left_out(white: Array, curvature: Array, residuals: Array, cluster: Array | None) -> Array:
    """Correct the residuals of an equation Σ white · residual = 0 for their leverage.

    Parameters
    ----------
    white
        ``[..., column, row]``, the design after `whitening`.
    curvature
        ``[..., row]``, how fast each residual falls as its linear predictor rises.
    """
    if cluster is None:
        return residuals * magnification(curvature * (white**2).sum(axis=-2))
    corrected = residuals.copy()
    for rows in _by_size(cluster):
        design = np.moveaxis(white[..., rows], -3, -2)
        axes, roots, _ = np.linalg.svd(
            design * np.sqrt(curvature[..., rows])[..., None, :], full_matrices=False
        )
        score = design @ residuals[..., rows, None]
        extra = (magnification(roots**2) - 1)[..., None] * (np.swapaxes(axes, -1, -2) @ score)
        moves = (design * (score + axes @ extra)).sum(axis=-2)
        corrected[..., rows] += curvature[..., rows] * moves
    return corrected


def _by_size(cluster: Array) -> Iterator[Array]:
    """``[cluster, row]`` for the clusters of each size, which can be solved as one batch."""
    starts = cluster_starts(cluster)
    sizes = np.diff(starts, append=len(cluster))
    return (starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes))
