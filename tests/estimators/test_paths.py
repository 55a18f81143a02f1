"""Each mediator's own path, against reference values, closed forms and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from statsmodels.tools.sm_exceptions import ModelWarning

import medtransport as mt
from tests.cases import build, case, frame, notes

REFERENCE = case("paths/paths")
METHODS = ["gformula", "onestep", "tmle"]
TWO = {"outcome": "y ~ a * (m + m2) + age + female", "mediator": "m + m2 ~ a + age + female"}


def two(data=None, **changes):
    return build(data, "continuous", **TWO | changes)


@pytest.mark.parametrize("expected", REFERENCE["fits"], ids=METHODS)
def test_matches_reference(expected):
    model = mt.MetaMediation.from_formula(data=frame("continuous"), **REFERENCE["model"])
    paths = model.fit_paths(cov_type="sandwich", **expected["options"])
    grids = [paths.effect(name) for name in ("m", "m2")]
    assert_allclose(np.ravel([x.params for x in grids], "F"), expected["effects"], rtol=1e-6)
    assert_allclose(np.ravel([x.bse for x in grids], "F"), expected["effects_se"], rtol=1e-5)
    assert_allclose(paths.params[["m", "m2"]], expected["pooled"], rtol=1e-6)
    assert_allclose(paths.bse, expected["pooled_se"], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "a"), [("difference", 1), ("odds_ratio", 0)])
def test_the_paths_add_up_to_the_joint_effect(method, scale, a):
    data = frame("continuous").assign(
        y=lambda d: (d.y > d.y.median()).where(d.y.notna()).astype(float),
        m3=lambda d: np.random.default_rng(0).choice(["u", "v", "w"], len(d)),
    )
    changes = {"outcome": "y ~ a + m + m2 + m3 + age", "mediator": "m2 + m3 + m ~ a + age + female"}
    model = two(data, weights="w", cluster="site", **changes)
    paths, joint = model.fit_paths(method), model.fit(method)
    assert list(paths.params.index) == ["m2", "m3", "m"]
    total = sum(paths.effect(name, scale, a).params for name in paths.params.index)
    assert_allclose(total, joint.effect("nie", scale, a).params, atol=1e-12)
    assert paths.cov_params().to_numpy().sum() == pytest.approx(joint.bse["nie"] ** 2, rel=1e-9)
    options = {"scale": scale, "a": a, "weights": "size"}
    expected = paths.effect("m3", scale, a).pooled("size").summary_frame()
    assert_allclose(paths.summary_frame(**options).loc[["m3"]], expected)


def test_with_one_mediator_the_path_is_the_indirect_effect():
    model = build()
    assert_allclose(model.fit_paths().summary_frame(), model.fit().summary_frame().loc[["nie"]])


def test_one_linear_study_gives_the_products_of_coefficients():
    data = frame("continuous").query("study == 's1'").dropna()
    changes = {"outcome": "y ~ a + m + m2", "mediator": "m + m2 ~ a", "target": "s1"}
    model = two(data, propensity="a ~ 1", membership="study ~ 1", **changes)
    on_y, on_m = smf.ols("y ~ a + m + m2", data).fit().params, smf.ols("m ~ a", data).fit().params
    slope = smf.ols("m2 ~ m", data.query("a == 1")).fit().params["m"]
    first = on_m["a"] * (on_y["m"] + slope * on_y["m2"])
    assert model.fit_paths("gformula").params["m"] == pytest.approx(first, rel=1e-9)


@pytest.fixture(scope="module")
def chain():
    """Three binary mediators, each affected by the last, and the true paths by enumeration."""
    rng, n = np.random.default_rng(0), 24_000
    x, a = 1.0 * (rng.random(n) < 0.3), rng.integers(2, size=n)

    def risk(a, before, x):
        return 0.15 + 0.2 * a + 0.3 * before + 0.15 * a * x

    def mean(m1, m2, m3, x):
        return m1 + 2 * m2 * x + 3 * m2 * m3 - m1 * m3

    def phi(arms):
        total = 0
        for x, *m in np.ndindex(2, 2, 2, 2):
            risks = risk(np.array(arms), np.array([0, *m[:2]]), x)
            total += (0.4, 0.6)[x] * np.where(m, risks, 1 - risks).prod() * mean(*m, x)
        return total

    m = [0.0]
    for _ in range(3):
        m.append(1.0 * (rng.random(n) < risk(a, m[-1], x)))
    y = rng.normal(mean(*m[1:], x), 0.5)
    data = pd.DataFrame({"x": x, "a": a, "m1": m[1], "m2": m[2], "m3": m[3], "y": y})
    truth = -np.diff([phi([0] * j + [1] * (3 - j)) for j in range(4)])
    return data, pd.DataFrame({"x": np.repeat([0.0, 1.0], [4000, 6000])}), truth


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_outcome_model_biases_only_the_gformula(chain, method):
    data, target, truth = chain
    model = build(
        {"s": data},
        target=target,
        outcome="y ~ a + m1 + m2 + m3",
        mediator="m1 + m2 + m3 ~ a + x",
        propensity="a ~ x",
        membership="study ~ x",
        propensity_given_mediator="~ m1 * m2 * m3 * x",
    )
    paths = model.fit_paths(method)
    error = (abs(paths.params - truth) / paths.bse).max()
    assert error > 4 if method == "gformula" else error < 3


def test_a_fully_interacted_shared_formula_is_the_per_study_fit():
    shared = two(
        outcome="y ~ C(study) * (a * (m + m2) + age + female)",
        propensity_given_mediator="~ C(study) * (m + m2 + age + female)",
    )
    assert_allclose(shared.fit_paths().cov_params(), two().fit_paths().cov_params(), rtol=1e-6)


def test_the_treatment_in_the_regression_for_b_counts_as_treated():
    """Among the treated a:age is age, and it must stay so when b_j predicts for the controls."""
    data = frame("continuous").query("study == 's1'").dropna()
    outcome = "y ~ a + m + m2 + age"
    treated = data.query("a == 1").assign(q=smf.ols(outcome, data).fit().predict)
    b = smf.ols("q ~ age + m", treated).fit().predict(data.query("a == 0"))
    first = smf.ols("q ~ age", treated).fit().predict(data).mean() - b.mean()
    model = two(data, outcome=outcome, sequential="~ a:age", target="s1")
    assert model.fit_paths("gformula").params["m"] == pytest.approx(first, rel=1e-9)


@pytest.fixture(scope="module")
def small():
    return two(frame("continuous").query("study in ('s2', 'target')"))


def test_the_bootstrap_agrees_with_the_sandwich(small):
    drawn = small.fit_paths("gformula", cov_type="bootstrap", n_boot=150, rng=0, progress=False)
    assert_allclose(drawn.bse, small.fit_paths("gformula").bse, rtol=3.5 / np.sqrt(2 * 150))


def test_linear_learners_agree_with_the_glms(small):
    learners = {"outcome": LinearRegression()}
    learned = small.fit_paths(learners=learners, folds=10, rng=0, progress=False)
    plain = small.fit_paths(cov_type="eif")
    assert (abs(learned.params - plain.params) < plain.bse / 2).all()
    assert_allclose(learned.bse, plain.bse, rtol=0.2)


def test_trimming_caps_all_three_weights_and_says_so(small):
    """A cap below every weight leaves the one-step estimate at the G-formula."""
    with pytest.warns(mt.PositivityWarning):
        capped = small.fit_paths("onestep", trim=1e-12)
    assert_allclose(capped.params, small.fit_paths("gformula").params, atol=1e-9)
    rows = frame("continuous").query("study == 's2'").dropna(subset=["m", "m2"])
    assert f"Ω in {rows.y.count()} rows of study 's2', and W in {len(rows)} rows" in notes(capped)


def test_the_summary_and_the_plot_show_each_path_and_the_sum():
    paths = two().fit_paths()
    assert f"Joint (nie) {paths.params.sum():.4f}" in notes(paths)
    assert "in the order m, m2" in notes(paths)
    assert "ANOVA of the path through m2" in notes(paths.effect("m2"))
    ticks = paths.plot().axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["m", "m2", "Joint (nie)"]
    with pytest.raises(mt.SpecificationError, match="mediator='m3'"):
        paths.effect("m3")


def test_the_gformula_warns_of_terms_that_its_split_cannot_follow():
    model = two(outcome="y ~ a * m + I(m**2) + m:age + I(m2**2) + age + female")
    with pytest.warns(ModelWarning, match=r"has 'I\(m \*\* 2\)'(,| and) 'm:age', but"):
        assert "split may be biased" in notes(model.fit_paths("gformula"))


def test_a_mediator_level_that_only_controls_have_is_refused():
    data = frame("continuous").assign(m=lambda d: (d.m > 0).where(d.m.notna()).astype(float))
    data.loc[(data.study == "s4") & (data.a == 1), "m"] = 1.0
    with pytest.raises(mt.DataError, match=r"study 's4': its controls have values of 'm'"):
        two(data).fit_paths("gformula")


def test_what_has_no_paths_is_refused():
    with pytest.raises(mt.SpecificationError, match="method='ipw'"):
        two().fit_paths("ipw")
    with pytest.raises(mt.SpecificationError, match="combines several"):
        two(mediator="m + I(m * m2) ~ a + age + female").fit_paths()
