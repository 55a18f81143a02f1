"""Summaries give what the pooled rows give."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ModelWarning

import medtransport as mt
from tests.cases import assert_same, build, case, frame, notes
from tests.sites.network import FORMULAS, combine, summarize, with_groups


@pytest.mark.parametrize("name", ["binary", "continuous", "count", "survey", "quadrature"])
@pytest.mark.parametrize("cov_type", [None, "sandwich"])
def test_equals_the_gformula_on_pooled_rows(name, cov_type, tmp_path):
    data, reference = frame(name), case(name)
    shared = ("outcome", "mediator", "family", "mediator_family", "weights", "cluster")
    arguments = {key: value for key, value in reference["model"].items() if key in shared}
    summaries = {}
    for label, summary in summarize(data, **arguments).items():
        summary.save(tmp_path / "site.json")
        summaries[label] = mt.load(tmp_path / "site.json")
    target = data[data.study == "target"]
    arguments["cov_type"] = cov_type
    result = mt.from_summaries(summaries, target=target, treatment="a", **arguments)
    model = mt.MetaMediation.from_formula(data=data, **reference["model"])
    pooled = model.fit("gformula", cov_type=cov_type)
    assert_same(result, pooled, rtol=1e-9)
    assert result.theta.index.equals(pooled.theta.index)
    assert result.nobs == pooled.nobs
    np.testing.assert_allclose(result.theta, reference["fits"][0]["theta"], rtol=1e-6)
    assert "taken to be independent of the studies" in notes(result)


@pytest.mark.parametrize(
    ("name", "changes"), [("binary", {}), ("continuous", {"weights": "w", "cluster": "site"})]
)
def test_intervals_have_nearly_the_degrees_of_freedom_of_pooled_rows(name, changes):
    data = frame(name).groupby("study").head(150)
    results = combine(data, **changes), build(data, **changes).fit("gformula")
    found, expected = (np.ptp(x.conf_int().to_numpy(), axis=1) / 2 / x.bse for x in results)
    # What t adds to the normal quantile is right to within a quarter.
    np.testing.assert_allclose(found[:3] - 1.96, expected[:3] - 1.96, rtol=0.25)


def test_summaries_that_lack_hc3():
    data = frame()
    corrected, plain = summarize(data), summarize(data, cov_type="sandwich")
    result = combine(data, plain)
    assert_same(result, build(data).fit("gformula", cov_type="sandwich"))
    assert "has no HC3 covariance" in notes(result)
    assert "no HC3" not in notes(combine(data, plain, cov_type="sandwich"))

    mixed = combine(data, corrected | {"s2": plain["s2"]})
    assert "study 's2' has no HC3 covariance" in notes(mixed)
    cell, other = ("s1", "s3", 1, 0), ("s2", "s2", 1, 0)
    full = combine(data, corrected).cov_theta
    assert mixed.cov_theta.loc[cell, cell] == pytest.approx(full.loc[cell, cell])
    assert mixed.cov_theta.loc[other, other] < 0.99 * full.loc[other, other]
    with pytest.raises(mt.DataError, match=r"'s2' has no HC3.*summarize_study"):
        combine(data, corrected | {"s2": plain["s2"]}, cov_type="HC3")
    for summaries in (None, corrected):
        with pytest.raises(mt.SpecificationError, match="cov_type"):
            combine(data, summaries, cov_type="bootstrap")


def test_a_linear_model_has_statsmodels_hc3():
    rows = frame("continuous").query("study == 's1'")
    found = mt.summarize_study(rows, **FORMULAS).cov_params().loc["outcome", "outcome"]
    expected = smf.ols(FORMULAS["outcome"], rows).fit(cov_type="HC3").cov_params()
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def assert_as_pooled(data, **changes):
    result = combine(data, **changes)
    assert_same(result, build(data, **changes).fit("gformula"))
    return result


def test_recovers_a_known_truth():
    rng = np.random.default_rng(0)
    alphas, betas, summaries = [0.5, 1.0, 1.5], [1.0, 2.0, 3.0], {}
    formulas = {"outcome": "y ~ a + m + x", "mediator": "m ~ a * x", "treatment": "a"}
    for site, (alpha, beta) in enumerate(zip(alphas, betas, strict=True)):
        x, a = rng.normal(-site / 2, size=4000), rng.integers(2, size=4000)
        m = (alpha + x) * a + rng.normal(size=4000)
        rows = pd.DataFrame({"x": x, "a": a, "m": m, "y": beta * m + x + rng.normal(size=4000)})
        summaries[site] = mt.summarize_study(rows, **formulas)
    target = pd.DataFrame({"x": rng.normal(1, size=4000)})
    grid = mt.from_summaries(summaries, target=target, **formulas).effect("nie")
    truth = np.outer(betas, np.add(alphas, 1)).ravel()
    assert (np.abs(grid.params - truth) < 4 * grid.bse).all()
    assert (grid.bse < 0.05 * truth).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"family": sm.families.Binomial(sm.families.links.Probit())},
        {"mediator_family": sm.families.Binomial(sm.families.links.CLogLog())},
        {"outcome": "y ~ a * m + bs(age, knots=[0], lower_bound=-6, upper_bound=6) + I(age > 1)"},
        {"outcome": "I(1 - y) ~ C(a) * C(m) + I(age - 0.5) + C(female, Sum)"},
        {"mediator": "m ~ a + C(np.digitize(age, [-0.5, 0.5]))"},
    ],
)
@pytest.mark.filterwarnings("ignore:.*people determine.*bs")
def test_links_and_explicit_terms(changes):
    assert_as_pooled(frame(), **changes)


def test_text_levels_and_a_third_arm():
    data = frame("count")
    arm = data.a.map({0: "usual", 1: "new"}).mask(data.a.notna() & (data.index % 7 == 0), "other")
    levels = pd.CategoricalDtype(["low", "mid", "high"])
    data = data.assign(a=arm, m=data.m.map({0: "low", 1: "mid", 2: "high"}).astype(levels))
    result = assert_as_pooled(data, treated="new", control="usual", family="poisson")
    assert "new against usual" in notes(result)


def test_booleans_and_categories_of_numbers():
    data = frame()
    data = data.assign(a=data.a.astype("boolean"), m=data.m.astype("category"))
    assert_as_pooled(data.assign(female=data.female == 1, y=data.y.map({0: "no", 1: "yes"})))


def test_incomplete_rows_are_counted_on_both_sides():
    data = frame()
    data.loc[data.groupby("study").head(3).index, "age"] = np.nan
    text = notes(assert_as_pooled(data))
    assert "3 in 'target'" in text
    assert "'s1', 's2'" in text and "3 in 'this site'" in text
    with pytest.raises(mt.DataError, match="'age' is missing in 3 rows"):
        summarize(data, missing="raise")
    target = data[data.study == "target"]
    with pytest.raises(mt.DataError, match=r"'age' is missing in 3 rows \(3 in 'target'\)"):
        mt.from_summaries(summarize(data), target=target, missing="raise", **FORMULAS)


def test_a_study_with_no_outcome_gives_its_mediator_model():
    rows = frame().query("study == 's4'")
    assert rows.y.isna().all()
    site = partial(mt.summarize_study, cov_type="sandwich")
    unobserved = site(rows, **FORMULAS)
    unasked = site(rows, mediator=FORMULAS["mediator"], treatment="a")
    with pytest.warns(ModelWarning, match="no column 'y'"):
        absent = site(rows.drop(columns="y"), **FORMULAS)
    with pytest.warns(ModelWarning, match="never observed with the mediator"):
        apart = site(rows.assign(y=rows.a.where(rows.m.isna())), **FORMULAS)
    expected = smf.logit(FORMULAS["mediator"], rows).fit(cov_type="HC0", disp=0)
    for summary in (unobserved, unasked, absent, apart):
        np.testing.assert_allclose(summary.params, expected.params, rtol=1e-7)
        np.testing.assert_allclose(summary.cov_params(), expected.cov_params(), rtol=1e-6)


GROUPED = {"outcome": "y ~ a * m + age + group", "mediator": "m ~ a + group"}


@pytest.mark.parametrize("lacking", ["x", "z"])
def test_the_target_may_lack_a_level(lacking):
    data = with_groups(frame())
    assert_as_pooled(data[(data.study != "target") | (data.group != lacking)], **GROUPED)


def test_a_site_may_lack_a_level_that_the_target_does_not_need():
    data = with_groups(frame())
    result = assert_as_pooled(
        data[~data.study.isin(["target", "s2"]) | (data.group != "y")], **GROUPED
    )
    assert "Dropped 'group[T.y]' from the outcome model of study 's2'" in notes(result)
    with pytest.raises(mt.DataError, match=r"Positivity fails in study 's2'.*group\[T.y\]"):
        combine(data[(data.study != "s2") | (data.group != "y")], **GROUPED)


def test_declared_levels_let_a_site_lack_the_reference():
    data = with_groups(frame())
    data = data[~data.study.isin(["target", "s2"]) | (data.group != "x")]
    assert_as_pooled(data, mediator="m ~ a + C(group, levels=['x', 'y', 'z'])")


def test_a_level_of_the_target_alone_fails_positivity():
    data = with_groups(frame())
    data.loc[data.index[data.study == "target"][:5], "group"] = "first"
    with pytest.raises(mt.DataError, match=r"Positivity fails.*group\[T.first\]"):
        combine(data, **GROUPED)


@pytest.mark.parametrize("sex", [0, 1])
def test_an_aliased_column_fails_only_where_the_target_needs_it(sex):
    data = frame()
    data = data[(data.study != "s1") | (data.female == sex)]
    with pytest.raises(mt.DataError, match=r"Positivity fails in study 's1'.*'female'"):
        combine(data)
    assert_as_pooled(data[(data.study != "target") | (data.female == sex)])


def test_results_do_the_rest(tmp_path):
    result = combine(frame("continuous"))
    result.save(tmp_path / "result")
    assert str(mt.load(tmp_path / "result").summary()) == str(result.summary())
    assert "Outcome: y, gaussian" in notes(result)
    assert "_stand_in" not in notes(result)
    with pytest.raises(mt.SpecificationError, match="needs the fitted models"):
        result.diagnostics()
