import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import medtransport as mt
from medtransport.estimators.options import Options
from medtransport.estimators.transport import Transport
from medtransport.nuisance.folds import assign_folds
from medtransport.nuisance.models import Nuisance
from tests.cases import assert_same, build, frame, notes

pytestmark = pytest.mark.filterwarnings("ignore::medtransport.PositivityWarning")
QUIET = {"rng": 0, "progress": False}


def test_auto_recovers_the_truth_where_glms_fail():
    model = mt.MetaMediation.from_formula(
        outcome="Y ~ A + M + C1 + C2",
        mediator="M ~ A + C1 + C2",
        propensity="A ~ C1 + C2",
        membership="S ~ C1 + C2",
        data=mt.datasets.simulate(rng=0),
        target=0,
    )
    truth = mt.datasets.true_effects().to_numpy().mean()
    assert model.fit().params["nie"] > 2 * truth
    for fit in model.compare(learners="auto", **QUIET).values():
        assert fit.params["nie"] == pytest.approx(truth, abs=3 * fit.bse["nie"])
        assert fit.bse["nie"] < 0.15 * truth


def test_auto_with_a_continuous_mediator_and_smooth_confounding():
    rng, n = np.random.default_rng(0), 3000
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    m = a + 1.5 * np.sin(2 * x) + rng.normal(size=n)
    data = pd.DataFrame(
        {"s": 1, "x": x, "a": a, "m": m, "y": m + 2 * np.sin(2 * x) + rng.normal(size=n)}
    )
    model = mt.MetaMediation.from_formula(
        outcome="y ~ a + m + x",
        mediator="m ~ a + x",
        propensity="a ~ x",
        membership="s ~ x",
        data=data,
        target=1,
    )
    fit = model.fit(learners="auto", folds=3, **QUIET)
    assert model.fit().params["nie"] > 1.4
    assert fit.params["nie"] == pytest.approx(1, abs=3 * fit.bse["nie"])
    assert "Integration: regression" in notes(fit)


@pytest.mark.parametrize("integration", ["density", "regression"])
@pytest.mark.parametrize("name", ["binary", "continuous", "count"])
def test_linear_learners_come_close_to_the_glms(name, integration):
    logit = make_pipeline(StandardScaler(), LogisticRegression(C=1e6))
    extra = {"mediator_family": "multinomial"} if name == "count" else {}
    model = build(name=name, integration=integration, weights="w", cluster="site", **extra)
    models = ["propensity", "membership", "mediator_missing", "outcome_missing"]
    learners = dict.fromkeys(
        [*models, "propensity_given_mediator", "membership_given_mediator"], logit
    )
    learners["outcome"] = logit if name == "binary" else LinearRegression()
    learners["mediator"] = (
        logit if name != "continuous" and integration == "density" else LinearRegression()
    )
    learned, fitted = model.fit(learners=learners, **QUIET), model.fit(cov_type="eif")
    assert (abs(learned.params - fitted.params)[:3] < fitted.bse[:3]).all()
    np.testing.assert_allclose(learned.bse[:3], fitted.bse[:3], rtol=0.35)


@pytest.mark.parametrize("integration", ["density", "regression"])
@pytest.mark.parametrize("models", [["outcome"], ["outcome", "mediator"]])
def test_a_rows_own_outcome_never_reaches_its_predictions(integration, models):
    """Every training row moves a least-squares fit, so any leak shows."""
    data = frame("continuous").query("study == 's1'").dropna()

    def predictions(changed):
        learners = dict.fromkeys(models, LinearRegression())
        result = build(changed, target="s1", integration=integration).fit(
            "onestep", learners=learners, **QUIET
        )
        fitted = result._fitted._models
        t = Transport(Nuisance(fitted.data, fitted.target, fitted.learning), Options(integration))
        return np.hstack(
            [
                np.hstack([f(b).value.reshape(-1, len(b.rows)) for b in t.sets.target]).T
                for f in (t.q, t.b)
            ]
        )

    before = predictions(data)
    for row in (0, 7):
        after = predictions(data.assign(y=data.y + 100 * (np.arange(len(data)) == row)))
        np.testing.assert_array_equal(after[row], before[row])
        assert (after != before).any(axis=0).all()


def test_folds_are_stratified_and_keep_clusters_whole():
    sample = build()._data.sample
    folds = assign_folds(sample, 5, np.random.default_rng(0))
    counts = pd.crosstab([sample.study, sample.arm, sample.has_mediator, sample.has_outcome], folds)
    assert (counts.max(axis=1) - counts.min(axis=1)).max() == 1
    clustered = build(cluster="site")._data.sample
    folds = assign_folds(clustered, 5, np.random.default_rng(0))
    assert pd.Series(folds).groupby(clustered.cluster).nunique().max() == 1
    assert (pd.crosstab(clustered.study, folds) > 0).all().all()


def test_forests_give_the_same_numbers_for_any_number_of_workers():
    forest = RandomForestClassifier(5, min_samples_leaf=20)
    options = {"learners": {"outcome": forest, "membership": forest}, "folds": 2, **QUIET}
    result = build().fit(**options)
    assert_same(build().fit(n_jobs=2, **options), result, 1e-10)
    assert forest.random_state is None and not hasattr(forest, "classes_")
    assert "outcome: RandomForestClassifier" in notes(result)
    assert len(result.nuisance["outcome"]["s1"].estimators) == 2


def test_a_learner_needs_only_fit_and_predict():
    class Column:
        """Like an honest forest, it is no scikit-learn class and predicts a column."""

        def fit(self, x, y):
            self.inner = LinearRegression().fit(x, y)

        def predict(self, x):
            return self.inner.predict(x)[:, None]

    model = build(name="continuous")
    assert_same(
        *(model.fit(learners={"mediator": x}, **QUIET) for x in (Column(), LinearRegression()))
    )


def test_bounded_probabilities_are_reported():
    class Certain(BaseEstimator):
        def fit(self, x, y):
            return self

        def predict(self, x):
            return (x[:, 0] > -2) * 0.5

    assert "They were bounded" in notes(build().fit(learners={"propensity": Certain()}, **QUIET))


def test_learners_can_be_bootstrapped():
    model, options = build(), {"learners": {"outcome": LogisticRegression()}, "folds": 2, **QUIET}
    drawn, exact = model.fit(cov_type="bootstrap", n_boot=30, **options), model.fit(**options)
    np.testing.assert_array_equal(drawn.theta, exact.theta)
    np.testing.assert_allclose(drawn.bse[:3], exact.bse[:3], rtol=3.5 / np.sqrt(60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gformula", "learners": "auto"}, "intervals would be invalid"),
        ({"method": "ipw", "learners": "auto"}, "intervals would be invalid"),
        ({"learners": "auto", "cov_type": "sandwich"}, "Use cov_type='eif'"),
        ({"learners": {"outcom": "auto"}}, "Did you mean 'outcome'"),
        ({"learners": RandomForestRegressor()}, "dict from model name"),
        ({"learners": {"outcome": RandomForestRegressor}}, "must be an estimator"),
        ({"learners": {"outcome": LogisticRegression()}}, "needs a regressor"),
        ({"learners": {"propensity": LinearSVC()}}, "no predict_proba"),
        ({"learners": {"outcome": KNeighborsRegressor()}}, "takes no sample_weight"),
    ],
)
def test_bad_learners_are_refused(options, message):
    with pytest.raises(mt.SpecificationError, match=message):
        build(name="continuous", weights="w").fit(**options)
