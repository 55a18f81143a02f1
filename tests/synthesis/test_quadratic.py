import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from medtransport.results.grid import EffectGrid
from medtransport.synthesis.quadratic import normal_score, squared_length_interval
from tests.simulations.anova_coverage import DESIGNS, LEVELS, measure


@pytest.mark.parametrize(("size", "length"), [(1, 5.0), (4, 6.0), (60, 12.0)])
def test_equal_variances_invert_the_noncentral_chi_square(size, length):
    vector = np.full(size, length / np.sqrt(size))
    exact = [
        optimize.brentq(lambda nc, p=p: stats.ncx2.cdf(length**2, size, nc) - p, 1e-9, 1e3)
        for p in (0.975, 0.025)
    ]
    assert_allclose(squared_length_interval(vector, np.eye(size), 0.05), exact, rtol=0.01)


def test_the_saddlepoint_agrees_with_simulation():
    variances, means = np.array([0.001, 0.05, 0.3, 1.0]), np.array([0.5, 0, 1.0, 0.7])
    draws = np.random.default_rng(0).normal(means, np.sqrt(variances), (400_000, 4))
    lengths = (draws**2).sum(axis=1)
    for value in [*np.quantile(lengths, [0.025, 0.975]), variances.sum() + means @ means]:
        found = stats.norm.cdf(normal_score(value, variances, means**2))
        exact = np.mean(lengths <= value)
        assert abs(found - exact) < 0.1 * min(exact, 1 - exact)


def test_a_long_vector_gets_the_delta_method():
    vector, cov = np.array([3e3, -4e3]), np.array([[2.0, 0.5], [0.5, 1.0]])
    margin = 1.959964 * 2 * np.sqrt(vector @ cov @ vector)
    limits = np.array(squared_length_interval(vector, cov, 0.05))
    assert_allclose(limits - vector @ vector, [-margin, margin], rtol=2e-3)


def test_a_zero_vector_does_not_give_a_point_interval():
    lower, upper = squared_length_interval(np.zeros(3), np.diag([0, 0.1, 1.0]), 0.05)
    assert lower == 0
    assert upper > 1.96**2


@pytest.mark.parametrize("axis", [0, -1])
def test_coverage_when_one_axis_is_far_noisier_than_many_others(axis):
    variances, runs = np.array([0.05] * 60 + [1.0]), 300
    draws = np.random.default_rng(0).normal(2 * np.eye(61)[axis], np.sqrt(variances), (runs, 61))
    lower, upper = np.transpose(
        [squared_length_interval(draw, np.diag(variances), 0.05) for draw in draws]
    )
    assert max(sum(lower > 4), sum(upper < 4)) <= stats.binom.ppf(0.999, runs, 0.025)


def test_a_rotation_changes_nothing_even_where_variances_are_tied():
    rng = np.random.default_rng(0)
    vector, cov = rng.normal(size=7), np.diag([0.1] * 4 + [1.0] * 3)
    turn = stats.ortho_group.rvs(7, random_state=rng)
    assert_allclose(
        squared_length_interval(turn @ vector, turn @ cov @ turn.T, 0.05),
        squared_length_interval(vector, cov, 0.05),
    )


@pytest.mark.parametrize("product", [False, True])
def test_any_input_gives_nested_intervals(product):
    rng = np.random.default_rng(1)
    for _ in range(60):
        size = rng.integers(1, 8)
        root = rng.normal(size=(rng.integers(1, 9), size)) * 10 ** rng.uniform(-4, 2, size)
        vector = rng.normal(size=size) * 10 ** rng.uniform(-8, 8)
        wide, narrow = (
            squared_length_interval(vector, root.T @ root, alpha, product=product)
            for alpha in (0.001, 0.6)
        )
        assert 0 <= wide[0] <= narrow[0] <= narrow[1] <= wide[1] < np.inf


@pytest.mark.parametrize("level", LEVELS)
def test_coverage_on_a_singular_grid(level):
    runs = 120
    found = measure(DESIGNS["product, 2 × 3"], LEVELS[level], runs, np.random.default_rng(0))
    assert found["coverage"].min() >= 100 * stats.binom.ppf(0.001, runs, 0.95) / runs
    assert found["width"].drop("interaction").max() < 2


@pytest.mark.parametrize("level", LEVELS)
def test_the_interaction_reaches_about_as_far_as_the_profile_likelihood(level):
    """The delta method is no yardstick for a product of two values that may both be zero."""
    design, rng, limits = DESIGNS["product, 2 × 3"], np.random.default_rng(0), []
    angles = np.linspace(0, np.pi / 2, 200)
    for _ in range(40):
        slopes, shifts = (rng.normal(1 + design.deviations(n, LEVELS[level]), 0.1) for n in (2, 3))
        cov = np.kron(np.eye(2), np.outer(shifts, shifts)) + np.kron(
            np.outer(slopes, slopes), np.eye(3)
        )
        anova = EffectGrid(pd.DataFrame(np.outer(slopes, shifts)), cov / 100).anova()
        # The two factors share a distance of 1.96 standard errors between them.
        outcome = slopes.std() + 0.196 * np.cos(angles) / np.sqrt(2)
        mediator = shifts.std() + 0.196 * np.sin(angles) / np.sqrt(3)
        limits.append([anova.loc["interaction", "upper"], (outcome * mediator).max() ** 2])
    ours, profile = np.mean(limits, axis=0)
    assert 2 / 3 < ours / profile < 3 / 2
