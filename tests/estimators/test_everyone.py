"""With no target named, the target is everyone in the data."""

import numpy as np
import pytest

from tests.cases import assert_same, build, frame

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def test_the_sandwich_is_the_derivative_with_three_arms_clusters_and_subgroups():
    data = frame("continuous").query("study in ('s1', 's2', 'target')")
    data = data.assign(a=data.a.mask(data.index % 4 == 0, 2), w=1.0, site=data.index % 3)
    given = {"target": None, "treated": 1, "control": 0, "weights": "w", "cluster": "site"}

    def fit(weights):
        model = build(data.assign(w=weights), **given, integration="regression", **simple)
        return model.fit_subgroups("female", "onestep", cov_type="sandwich")[1]

    simple = {"outcome": "y ~ a + m + age", "mediator": "m ~ a + age"}
    simple |= {"propensity": "a ~ age", "membership": "study ~ age"}
    clusters, whole = data.groupby(["study", "site"]).ngroup(), fit(1.0)
    slopes = [(fit(1 + 1e-6 * (clusters == c)).theta - whole.theta) / 1e-6 for c in set(clusters)]
    np.testing.assert_allclose(np.diag(whole.cov_theta), np.square(slopes).sum(axis=0), rtol=1e-3)


def test_weights_add_up_to_everyone():
    data = frame()
    data = data.assign(a=data.a.mask(data.index % 3 == 0, 2))
    result = build(data, target=None, treated=1, control=0).fit()
    assert result.nobs == len(data)
    totals = result.diagnostics().weights.xs("mediator", level="weight")["total"]
    np.testing.assert_allclose(totals, 1, atol=0.2)


def test_everyone_is_the_mean_of_the_studies():
    model, sizes = build(target=None), frame().study.value_counts()
    each = model.fit_targets([*sizes.index, None], "gformula")
    whole = model.fit("gformula")
    mean = sum(each[study].theta * n for study, n in sizes.items()) / sizes.sum()
    np.testing.assert_allclose(whole.theta, mean)
    assert_same(each["everyone"], whole)


def test_fused_and_conventional():
    data = frame()
    merged = data.assign(study=data.study.where(data.study == "target", "fused"))
    model = build(target=None)
    assert_same(model.fused().fit(), build(merged, target=None).fit())
    assert "everyone" in str(model.conventional("gformula").summary())


def test_a_learner_and_the_bootstrap_agree_with_the_default():
    linear_model = pytest.importorskip("sklearn.linear_model")
    model = build(target=None)
    result = model.fit("onestep")
    learners = {"membership": linear_model.LogisticRegression(C=1e4, max_iter=500)}
    learned = model.fit("onestep", learners=learners, rng=0)
    assert abs(learned.params["nie"] - result.params["nie"]) < 0.25 * result.bse["nie"]
    resampled = model.fit("onestep", cov_type="bootstrap", n_boot=40, rng=0, progress=False)
    assert resampled.bse["nie"] == pytest.approx(result.bse["nie"], rel=0.35)
