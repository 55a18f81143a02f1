import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from medtransport.conventional import pooling
from medtransport.conventional.within import Reported
from medtransport.errors import DataError
from medtransport.synthesis.reml import reml

Y = np.array([0.12, 0.55, -0.08, 0.31, 0.74, 0.2, 0.43])
V = np.array([0.01, 0.04, 0.02, 0.015, 0.09, 0.005, 0.03])


def pool(estimates, covariances):
    pairs = zip(estimates, covariances, strict=True)
    return pooling.pool([Reported(np.atleast_1d(y), np.atleast_2d(v)) for y, v in pairs])


def test_univariate_pooling_matches_pymare():
    # From PyMARE 0.0.13, on Y and V:
    # VarianceBasedLikelihoodEstimator(method="reml", small_sample_correction="wald")
    fit = pool(Y, V)
    found = fit.params[0], np.sqrt(fit.cov[0, 0]), fit.variances[0][0, 0]
    assert_allclose(found, [0.25476828, 0.07980971, 0.02353884], rtol=1e-4)


def test_equal_precisions_give_the_sample_moments():
    fit = reml(Y, 0.02 * np.eye(7), np.ones((7, 1)), [np.eye(7)])
    assert_allclose(fit.params, Y.mean())
    assert_allclose(fit.variances[0], Y.var(ddof=1) - 0.02, rtol=1e-6)


def test_a_covariate_gives_the_residual_variance():
    design = np.vander(np.arange(7.0), 2)
    params, squares, *_ = linalg.lstsq(design, Y)
    fit = reml(Y, 0.02 * np.eye(7), design, [np.eye(7)])
    assert_allclose(fit.params, params)
    assert_allclose(fit.variances[0], squares / 5 - 0.02, rtol=1e-6)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-7, 1, 1e6)])
def test_multivariate_pooling_with_equal_precisions_gives_the_sample_moments(units):
    rng = np.random.default_rng(0)
    estimates = rng.normal(size=(12, 3)) @ [[1, 0.5, 0], [0, 1, -0.7], [0, 0, 1]] * units
    within = (0.02 * np.eye(3) + 0.01) * np.outer(units, units)
    fit = pool(estimates, np.tile(within, (12, 1, 1)))
    assert_allclose(fit.params, estimates.mean(axis=0))
    assert_allclose(fit.variances[0], np.cov(estimates.T) - within, rtol=1e-5)
    assert_allclose(fit.cov, np.cov(estimates.T) / 12, rtol=1e-5)


def test_homogeneous_studies_give_exactly_zero_and_the_fixed_effect():
    fit = pool(Y / 10, V)
    assert fit.variances[0][0, 0] == 0
    assert_allclose(fit.params, np.average(Y / 10, weights=1 / V))


@pytest.mark.parametrize("seed", range(25))
def test_the_maximum_is_global_under_very_unequal_precisions(seed):
    rng = np.random.default_rng(seed)
    v = 10 ** rng.uniform(-4, 3, 5)
    y = rng.normal(0, np.sqrt(v + 10 ** rng.uniform(-4, 3, 5)))

    def deviance(between):
        w = 1 / (v + between)
        return -np.log(w).sum() + np.log(w.sum()) + w @ (y - w @ y / w.sum()) ** 2

    best = min(map(deviance, np.r_[0, np.logspace(-7, 5, 600)]))
    assert deviance(pool(y, v).variances[0][0, 0]) <= best + 1e-6


def test_too_few_studies_and_singular_covariances_are_refused():
    with pytest.raises(DataError, match="two studies"):
        pool(Y[:1], V[:1])
    with pytest.raises(DataError, match="positive definite"):
        pool(Y, np.r_[0, V[1:]])
