"""Restricted maximum likelihood for estimates whose sampling covariance is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from .._types import Array
from ..errors import DataError


@dataclass(frozen=True, eq=False)
class RemlFit:
    """The fixed effects, their covariance, and one variance (or matrix) per component."""

    params: Array
    cov: Array
    variances: list[Array]


def reml(y: Array, sampling: Array, design: Array, components: Sequence[Array]) -> RemlFit:
    """Fit y ~ N(design @ β, sampling + Σ variance · component).

    Parameters
    ----------
    y : ndarray, shape (n,)
    sampling : ndarray, shape (n, n)
        The known covariance of `y`, positive definite.
    design : ndarray, shape (n, p)
    components : sequence of ndarray
        A matrix of shape (n, n) gets one variance. An array of shape (d, d, n, n) stands for d
        correlated random effects and gets an unstructured d × d covariance, whose entry (i, j)
        multiplies ``component[i, j]``.

    Returns
    -------
    RemlFit
    """
    if len(y) <= design.shape[1]:
        raise DataError("A random-effects model needs at least two studies.")
    model = _Likelihood(y, sampling, design, components)
    try:
        linalg.cholesky(model.sampling)
    except (linalg.LinAlgError, ValueError):
        raise DataError(
            "A random-effects model needs a positive definite sampling covariance."
        ) from None
    # The restricted likelihood can have two modes when precisions are very unequal.
    fits = [
        optimize.minimize(
            model.deviance, size * model.start, jac=True, method="BFGS", options={"gtol": 1e-8}
        )
        for size in (1.0, 0.05, 20.0)
    ]
    best = min(fits, key=lambda fit: fit.fun)
    if np.abs(best.jac * best.x).max() > 1e-2:
        raise DataError("The random-effects model did not converge; check the covariance.")
    roots = best.x
    for index in range(len(roots)):
        # The optimizer only approaches a variance of zero; report it exactly.
        trial = np.where(np.arange(len(roots)) == index, 0.0, roots)
        if abs(roots[index]) < 1e-2 and model.deviance(trial)[0] <= best.fun + 1e-11:
            roots = trial
    factors = model.factors(roots)
    params, cov, _, _ = model.solve(factors)
    variances = [
        (factor @ factor.T).reshape(component.shape[:-2])
        for factor, component in zip(factors, components, strict=True)
    ]
    return RemlFit(params + model.offset, cov, variances)


class _Likelihood:
    """The restricted deviance, in unit-free Cholesky factors of the variance components."""

    def __init__(
        self, y: Array, sampling: Array, design: Array, components: Sequence[Array]
    ) -> None:
        self.offset = linalg.lstsq(design, y)[0]
        residual = y - design @ self.offset
        # Rescaling the rows leaves the estimates alone and frees the optimizer of their units.
        scale = np.sqrt(np.abs(np.diag(sampling)))
        scale[scale == 0] = 1
        square = np.outer(scale, scale)
        self.y, self.design = residual / scale, design / scale[:, None]
        self.sampling = sampling / square
        self.blocks = [(c if c.ndim == 4 else c[None, None]) / square for c in components]
        self.triangles = [np.tril_indices(len(block)) for block in self.blocks]
        self.start = np.concatenate([row == column for row, column in self.triangles]) * 1.0
        self.units = []
        for block in self.blocks:
            loadings = np.einsum("iinn->in", block)
            spread = [np.median((1 + self.y[row > 0] ** 2) / row[row > 0]) for row in loadings]
            self.units.append(np.sqrt(spread)[:, None])

    def factors(self, roots: Array) -> list[Array]:
        """The Cholesky factor of each component's covariance, in the units of y."""
        factors, used = [], 0
        for unit, triangle in zip(self.units, self.triangles, strict=True):
            factor = np.zeros((len(unit), len(unit)))
            factor[triangle] = roots[used : used + len(triangle[0])]
            used += len(triangle[0])
            factors.append(unit * factor)
        return factors

    def solve(self, factors: list[Array]) -> tuple[Array, Array, Array, float]:
        """Generalized least squares: β, its covariance, the REML projection and log|V||X'V⁻¹X|."""
        total = self.sampling + sum(
            np.einsum("ij,ijmn->mn", factor @ factor.T, block)
            for factor, block in zip(factors, self.blocks, strict=True)
        )
        precision = np.linalg.inv(total)
        weighted = precision @ self.design
        cov = np.linalg.inv(self.design.T @ weighted)
        log_det = np.linalg.slogdet(total)[1] - np.linalg.slogdet(cov)[1]
        return cov @ weighted.T @ self.y, cov, precision - weighted @ cov @ weighted.T, log_det

    def deviance(self, roots: Array) -> tuple[float, Array]:
        """-2 log likelihood up to a constant, and its gradient."""
        factors = self.factors(roots)
        _, _, projection, log_det = self.solve(factors)
        residual = projection @ self.y
        slope = projection - np.outer(residual, residual)
        parts = zip(self.blocks, factors, self.units, self.triangles, strict=True)
        gradient = [
            (2 * unit * (np.einsum("ijmn,mn->ij", block, slope) @ factor))[triangle]
            for block, factor, unit, triangle in parts
        ]
        return log_det + self.y @ residual, np.concatenate(gradient)
