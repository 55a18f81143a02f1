"""Wald tests whose covariance may be singular."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from .estimates import Estimates
from .weights import SOURCES, StudyWeights

#: Eigenvalues below this fraction of the largest do not count towards the rank.
RANK_TOLERANCE = 1e-10


class Wald(NamedTuple):
    """A χ² statistic; `df` is 0 and the rest NaN when there is nothing to test."""

    statistic: float = np.nan
    df: int = 0
    pvalue: float = np.nan
    #: Finite after multiple imputation, when statistic / df is referred to an F distribution.
    df_denom: float = np.inf


def wald(estimates: Estimates, contrast: Any, null: Any = 0.0) -> Wald:
    """Test ``contrast @ estimates = null`` on as many degrees of freedom as the rank allows.

    The rows of `contrast` should have comparable units.
    """
    tested = estimates.linear(contrast)
    covariance, between = tested.covariance.matrix(), tested.between
    if between is not None:
        covariance = covariance - between.T @ between
    variances, axes = linalg.eigh(covariance)
    # The second bound catches contrasts that are nothing but rounding error, where even the
    # largest eigenvalue is noise.
    kept = variances > max(RANK_TOLERANCE * variances[-1], tested.rounding.max() ** 2)
    df = int(kept.sum())
    if not df:
        return Wald()
    whiten = axes[:, kept] / np.sqrt(variances[kept])
    statistic = float((((tested.values - null) @ whiten) ** 2).sum())
    increase = 0.0 if between is None else float(((between @ whiten) ** 2).sum()) / df
    if between is None or increase < 1e-5:
        return Wald(statistic, df, float(special.chdtrc(df, statistic)))
    # A few imputations cannot estimate a whole between-imputation matrix, so the D1 test uses
    # only the average relative increase in variance.
    statistic /= 1 + increase
    t = df * (len(between) - 1)
    if t > 4:
        df_denom = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        df_denom = t * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
    return Wald(statistic, df, float(special.fdtrc(df, df_denom, statistic / df)), df_denom)


def too_wide(df: int, rows: int) -> bool:
    """Whether a test has so many contrasts that inverting their estimated covariance misleads."""
    return df > max(100, rows / 20)


def all_equal(estimates: Estimates) -> Wald:
    """Test that two or more estimates have one mean."""
    # Orthonormal contrasts make the pseudo-inverse independent of the order of the estimates.
    return wald(estimates, linalg.helmert(len(estimates.values)))


def heterogeneity(cells: Estimates, weights: StudyWeights, source: str, kind: str) -> Wald:
    """Test that the studies of `source` agree, on average or within every row or column."""
    if kind == "marginal":
        return all_equal(cells.average(weights.margins(source)))
    factors = [
        linalg.helmert(size) if name == source else np.eye(size)
        for name, size in zip(SOURCES, weights.shape, strict=True)
    ]
    return wald(cells, sparse.kron(*map(sparse.csr_matrix, factors), format="csr"))
