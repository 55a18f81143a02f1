"""Summaries typed in from a table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import medtransport as mt
from tests.cases import frame, notes
from tests.sites.network import FORMULAS, combine

TABLE = {
    "nobs": 200,
    "mediator": {"Intercept": 1.0, "a": 0.5},
    "mediator_cov": [[0.01, -0.01], [-0.01, 0.02]],
    "mediator_family": "gaussian",
    "mediator_variance": 1.5,
    "outcome": {"m": 2.0, "Intercept": 0.0, "a": 0.3},
    "outcome_cov": np.diag([0.04, 0.01, 0.01]),
    "family": "gaussian",
}


def fit(summary, outcome="y ~ a + m"):
    target = pd.DataFrame({"x": [1.0, 2.0]})
    return mt.from_summaries(
        {"paper": summary}, target=target, outcome=outcome, mediator="m ~ a", treatment="a"
    )


def test_linear_models_give_sobels_result(tmp_path):
    mt.StudySummary.from_coefficients(**TABLE).save(tmp_path / "paper.json")
    result = fit(mt.load(tmp_path / "paper.json"))
    assert result.params["nie"] == pytest.approx(0.5 * 2.0)
    assert result.bse["nie"] ** 2 == pytest.approx(2.0**2 * 0.02 + 0.5**2 * 0.04)
    assert "typed in from a table" in notes(result)


def test_statsmodels_tables_stand_in_for_a_site():
    data = frame("count")
    rows = data[data.study == "s1"]
    formulas = {"outcome": "y ~ a * C(m) + age", "family": "poisson"}
    mediator = smf.mnlogit(FORMULAS["mediator"], rows).fit(cov_type="HC0", disp=0)
    complete = rows.dropna(subset=["m", "y"]).astype({"m": int})
    outcome = smf.glm(formulas["outcome"], complete, family=sm.families.Poisson()).fit(
        cov_type="HC0"
    )
    typed = mt.StudySummary.from_coefficients(
        nobs=int(mediator.nobs),
        mediator=mediator.params.set_axis([1, 2], axis=1),
        mediator_cov=mediator.cov_params(),
        mediator_family="multinomial",
        mediator_levels=[0, 1, 2],
        outcome=outcome.params[::-1],
        outcome_cov=outcome.cov_params(),
        family="poisson",
    )
    fitted = mt.summarize_study(
        rows, mediator_family="multinomial", cov_type="sandwich", **FORMULAS | formulas
    )
    order = fitted.params.index
    is_outcome = order.get_level_values("model") == "outcome"
    within = fitted.cov_params() * np.equal.outer(is_outcome, is_outcome)
    np.testing.assert_allclose(typed.cov_params().loc[order, order], within, atol=1e-8)
    found, expected = (combine(data, {"s1": x}, **formulas) for x in (typed, fitted))
    np.testing.assert_allclose(found.theta, expected.theta, rtol=1e-6)


def test_standard_errors_alone_need_a_request():
    table = TABLE | {"outcome_cov": None, "outcome_se": {"Intercept": 0.1, "a": 0.1, "m": 0.2}}
    with pytest.raises(mt.SpecificationError, match="assume_uncorrelated=True"):
        mt.StudySummary.from_coefficients(**table)
    result = fit(mt.StudySummary.from_coefficients(**table, assume_uncorrelated=True))
    np.testing.assert_allclose(result.bse, fit(mt.StudySummary.from_coefficients(**TABLE)).bse)
    assert "Standard errors alone were given" in notes(result)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mediator_cov": None}, "either mediator_cov= or mediator_se="),
        ({"mediator_cov": [[1, 0.5], [0, 1]]}, "mediator_cov is not symmetric"),
        ({"mediator_cov": [[1, 2], [2, 1]]}, "mediator_cov is not positive semi-definite"),
        ({"mediator_cov": np.eye(3)}, "mediator_cov has shape"),
        ({"mediator_cov": pd.DataFrame(np.eye(2))}, "Label them alike"),
        ({"mediator": {"Intercept": "1,0", "a": 1}}, "only numbers"),
        ({"mediator": {"Intercept": np.nan, "a": 1}}, "missing or infinite"),
        ({"mediator": [1.0, 0.5]}, "as a dict or a Series"),
        ({"mediator_variance": None}, "needs a positive residual variance"),
        ({"mediator_family": "binomial"}, "takes no residual variance"),
        ({"mediator_family": "multinomial"}, "needs mediator_levels="),
        ({"family": None}, "needs both outcome= and family="),
        ({"treated": 0}, "are both 0"),
        ({"nobs": 0.5}, "whole number"),
        ({"outcome_cov": None, "outcome_se": [1, -1, 1], "assume_uncorrelated": True}, "positive"),
    ],
)
def test_bad_tables(changes, message):
    with pytest.raises((mt.DataError, mt.SpecificationError), match=message):
        mt.StudySummary.from_coefficients(**TABLE | changes)


def test_the_formula_must_match_the_table():
    summary = mt.StudySummary.from_coefficients(**TABLE)
    with pytest.raises(mt.DataError, match="study 'paper', which lacks 'x'"):
        fit(summary, "y ~ a + m + x")
    with pytest.raises(mt.SpecificationError, match="jumps with the mediator"):
        fit(summary, "y ~ a + I(m > 0)")
