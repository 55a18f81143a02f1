"""The kinds of estimator that users bring: searches, stacks, calibrators and other libraries'."""

import pickle

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    BaggingClassifier,
    RandomForestClassifier,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import medtransport as mt
from tests.cases import assert_same, build, frame

pytestmark = pytest.mark.filterwarnings("ignore::medtransport.PositivityWarning")


def fit(model, learner, name="outcome", **options):
    return model.fit("onestep", learners={name: learner}, folds=2, rng=0, **options)


def piped(estimator):
    return Pipeline([("same", FunctionTransformer()), ("last", estimator)])


class Jittered(LogisticRegression):
    """Draws from numpy's global generator, as much code outside scikit-learn does."""

    def fit(self, X, y):
        return super().fit(X + np.random.normal(size=X.shape), y)  # noqa: NPY002


@pytest.mark.parametrize(
    ("learner", "backend"),
    [
        (CalibratedClassifierCV(LogisticRegression(), cv=KFold(2, shuffle=True)), "threading"),
        (
            GridSearchCV(piped(LogisticRegression()), {"last": [RandomForestClassifier(3)]}, cv=2),
            "threading",
        ),
        (Jittered(), "sequential"),
    ],
)
def test_rng_fixes_all_randomness(learner, backend):
    model, text = build(), repr(learner)
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first = fit(model, learner)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    np.random.random()  # noqa: NPY002
    with joblib.parallel_config(backend):
        assert_same(fit(model, learner, n_jobs=2), first)
    assert repr(learner) == text


WRAPPERS = {
    "none": lambda x: x,
    "calibrated": lambda x: CalibratedClassifierCV(x, cv=2),
    "stacked": lambda x: StackingClassifier([("one", x)], cv=2),
    "voting": lambda x: VotingClassifier([("one", x)], voting="soft"),
    "nested": lambda x: piped(CalibratedClassifierCV(x, cv=2)),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("kind", WRAPPERS)
def test_weights_reach_a_pipeline_inside_another_estimator(kind, routing):
    model, wrap = build(weights="w"), WRAPPERS[kind]
    expected = fit(model, wrap(LogisticRegression()))
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_same(fit(model, wrap(piped(LogisticRegression()))), expected)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("bootstrap", [False, True])
def test_a_search_over_a_pipeline_is_weighted(bootstrap, routing):
    model = build() if bootstrap else build(weights="w")
    options = {"cov_type": "bootstrap", "n_boot": 3} if bootstrap else {}
    search = GridSearchCV(piped(LogisticRegression()), {"last__C": [0.5]}, cv=2)
    expected = fit(model, LogisticRegression(C=0.5), **options)
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_same(fit(model, search, **options), expected)
    assert type(search.estimator) is Pipeline


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        (CalibratedClassifierCV(KNeighborsClassifier()), "KNeighborsClassifier"),
        (CalibratedClassifierCV(piped(KNeighborsClassifier())), "KNeighborsClassifier"),
        (
            GridSearchCV(piped(LogisticRegression()), {"last": [KNeighborsClassifier()]}),
            "KNeighborsClassifier",
        ),
        (OneVsRestClassifier(LogisticRegression()), "OneVsRestClassifier"),
    ],
)
def test_a_part_that_would_ignore_the_weights_is_named(learner, name):
    with pytest.raises(mt.SpecificationError, match=f"{name} takes no sample_weight"):
        fit(build(weights="w"), learner)


def test_bagging_weights_by_resampling():
    model = build(weights="w")
    result, glm = fit(model, BaggingClassifier(KNeighborsClassifier(30), 3)), model.fit()
    assert result.params["nie"] == pytest.approx(glm.params["nie"], abs=3 * glm.bse["nie"])


@pytest.mark.parametrize("wrap", [lambda x: x, piped])
@pytest.mark.parametrize(
    ("name", "stack", "member", "last"),
    [
        ("binary", StackingClassifier, LogisticRegression(), LogisticRegression()),
        ("continuous", StackingRegressor, LinearRegression(), RidgeCV()),
    ],
)
def test_a_stack_with_its_default_last_step(name, stack, member, last, wrap):
    model, learner = build(name=name), stack([("one", member)], cv=2)
    expected = fit(model, stack([("one", member)], last, cv=2))
    assert_same(fit(model, wrap(learner)), expected)
    assert learner.final_estimator is None


class Consecutive(ClassifierMixin, BaseEstimator):
    """Takes the classes 0, 1, 2, ... only, as XGBoost does."""

    def fit(self, X, y):
        self.classes_ = np.arange(len(np.unique(y)))
        if not np.array_equal(self.classes_, np.unique(y)):
            raise ValueError("Invalid classes inferred from unique values of `y`.")
        self.model_ = LogisticRegression().fit(X, y)
        return self

    def predict_proba(self, X):
        return self.model_.predict_proba(X)


def test_a_study_that_lacks_a_middle_level_of_the_mediator():
    data = frame("count").query("not (study == 's2' and m == 1)")
    model = build(data, mediator_family="multinomial")
    assert_same(fit(model, Consecutive(), "mediator"), fit(model, LogisticRegression(), "mediator"))
