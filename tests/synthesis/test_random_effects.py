import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from medtransport.errors import DataError, SpecificationError
from medtransport.results.grid import EffectGrid
from tests.grids import REFERENCE, make_results, reference_grid


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
@pytest.mark.parametrize("on", ["margins", "cells"])
def test_reml_matches_metafor_in_any_units(on, unit):
    fit, known = reference_grid(unit).random_effects(on=on), REFERENCE["reml"][on]
    assert_allclose([fit.estimate / unit, fit.se / unit], [known["estimate"], known["se"]], 1e-3)
    assert_allclose(fit.variances / unit**2, [known["outcome"], known["mediator"]], rtol=1e-3)
    new_sd = np.sqrt(known["se"] ** 2 + known["outcome"] + known["mediator"])
    for limits, sd in ((fit.conf_int(), known["se"]), (fit.prediction_interval(), new_sd)):
        assert_allclose(limits, stats.t.interval(0.95, 3, fit.estimate, sd * unit), rtol=1e-3)


@pytest.mark.parametrize("on", ["margins", "cells"])
def test_reml_at_the_boundary(on):
    table = pd.DataFrame(np.tile([1.0, 2.0, 4.0, 7.0], (3, 1)))
    fit = EffectGrid(table, np.eye(12)).random_effects(on=on)
    assert fit.variances["outcome"] == 0
    assert_allclose(fit.variances["mediator"], 7 - 1 / 3, rtol=1e-6)


@pytest.mark.parametrize("on", ["margins", "cells"])
def test_the_posterior_agrees_with_importance_sampling(on):
    """Draw from the priors, and weight by the likelihood written out in full."""
    grid, rng, size = reference_grid(), np.random.default_rng(0), 40_000
    in_row, in_column = np.kron(np.eye(4), np.ones((6, 1))), np.kron(np.ones((4, 1)), np.eye(6))
    use = np.eye(24) if on == "cells" else np.r_[in_row.T / 6, in_column.T[1:] / 4]
    sds = np.abs(rng.normal(0, [0.015, 0.03], (size, 2)))
    means = rng.uniform(0.0, 0.16, size)
    patterns = [use @ z @ z.T @ use.T for z in (in_row, in_column)]
    log_weights = []
    for part in np.array_split(np.arange(size), 20):
        cov = use @ grid.cov_params().to_numpy() @ use.T + np.tensordot(sds[part] ** 2, patterns, 1)
        residuals = use @ grid.params.to_numpy() - means[part, None]
        misfit = (residuals * np.linalg.solve(cov, residuals[..., None])[..., 0]).sum(axis=1)
        log_weights.extend(-(np.linalg.slogdet(cov)[1] + misfit) / 2)
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()

    def assert_mean(values, claimed):
        mean = weights @ values
        assert abs(mean - claimed) < 4 * np.linalg.norm(weights * (values - mean))

    fit = grid.random_effects("bayes", on, prior_scale={"outcome": 0.015, "mediator": 0.03})
    assert_mean(means, fit.estimate)
    assert_mean((means - fit.estimate) ** 2, fit.se**2)
    for source, sd in zip(("outcome", "mediator"), sds.T, strict=True):
        assert_mean(sd**2 < fit.variances[source], 0.5)
    new = rng.normal(means, np.hypot(*sds.T))
    for draws, limits in ((means, fit.conf_int(0.1)), (new, fit.prediction_interval(0.1))):
        assert_mean(draws < limits[0], 0.05)
        assert_mean(draws < limits[1], 0.95)


def test_a_tight_prior_gives_the_common_effect_model():
    grid = reference_grid()
    precision = np.linalg.inv(grid.cov_params()).sum(axis=0)
    fit = grid.random_effects("bayes", "cells", prior_scale=1e-9)
    assert_allclose(fit.estimate, precision @ grid.params / precision.sum(), rtol=1e-5)
    assert_allclose(fit.se, precision.sum() ** -0.5, rtol=1e-5)


def test_the_default_prior_follows_the_units_and_draws_follow_the_posterior():
    fit, scaled = (reference_grid(unit).random_effects("bayes") for unit in (1.0, 1e6))
    assert_allclose(scaled.conf_int(), np.multiply(fit.conf_int(), 1e6), rtol=1e-6)
    draws = fit.draws(40_000, rng=0)
    assert draws.equals(fit.draws(40_000, rng=0))
    assert abs(draws["mean"].mean() - fit.estimate) < 4 * fit.se / 200
    assert_allclose((draws[["outcome", "mediator"]] < fit.variances).mean(), 0.5, atol=0.01)


def test_refusals_explain_themselves():
    shared = np.kron(np.eye(3), np.ones((3, 3)))
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3))
    additive = EffectGrid(table, shared + np.kron(np.ones((3, 3)), np.eye(3)))
    assert additive.random_effects().estimate == pytest.approx(4)
    with pytest.raises(DataError, match=r"singular.*on='margins'"):
        additive.random_effects(on="cells")
    with pytest.raises(DataError, match="shared by all studies"):
        EffectGrid(table, shared).random_effects()
    with pytest.raises(DataError, match="two outcome studies"):
        make_results(1, 3).effect().random_effects()
    with pytest.raises(SpecificationError, match="mean of ratios"):
        make_results().effect("prop_mediated").random_effects()
    with pytest.raises(SpecificationError, match="only to method='bayes'"):
        additive.random_effects(prior_scale=1)
    for bad in (0, "wide", {"outcome": 1}):
        with pytest.raises(SpecificationError, match="positive number"):
            additive.random_effects("bayes", prior_scale=bad)
