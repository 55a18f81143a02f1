import sys

import joblib
import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

import medtransport as mt
from medtransport import _parallel
from tests.cases import assert_same, build, frame, notes

QUIET = {"cov_type": "bootstrap", "progress": False}


@pytest.mark.parametrize(
    "design", [{}, {"weights": "w", "cluster": "site"}], ids=["rows", "clusters"]
)
def test_agrees_with_the_sandwich(design):
    data = frame("continuous").query("study != 's3' and study != 's4'")
    model, n_boot = build(data, **design), 200
    drawn = model.compare(["gformula", "ipw2"], n_boot=n_boot, rng=0, **QUIET)
    for method, result in drawn.items():
        exact = model.fit(method)
        np.testing.assert_array_equal(result.theta, exact.theta)
        # A standard deviation from B draws has a relative error of 1 / √(2B).
        np.testing.assert_allclose(result.bse[:3], exact.bse[:3], rtol=3.5 / np.sqrt(2 * n_boot))
        assert "200 times; 0 resamples failed" in notes(result)


def test_copies_of_a_row_in_one_cluster_add_no_information():
    """Resampling the rows and not the clusters would halve these standard errors."""
    data, n_boot = frame("continuous").query("study != 's3' and study != 's4'"), 200
    copies = data.assign(person=np.arange(len(data))).loc[data.index.repeat(4)]
    drawn = build(copies, cluster="person").fit("gformula", n_boot=n_boot, rng=0, **QUIET)
    exact = build(data).fit("gformula", cov_type="sandwich")
    np.testing.assert_allclose(drawn.bse[:3], exact.bse[:3], rtol=3.5 / np.sqrt(2 * n_boot))


def test_resamples_keep_their_sampling_weights():
    """Rows with almost no weight add no information; unweighted they would halve the errors."""
    data, n_boot = frame("continuous").query("study != 's3' and study != 's4'"), 200
    padded = data.loc[data.index.repeat(4)].assign(w=np.tile([1, 1e-9, 1e-9, 1e-9], len(data)))
    drawn = build(padded, weights="w").fit("gformula", n_boot=n_boot, rng=0, **QUIET)
    exact = build(data).fit("gformula", cov_type="sandwich")
    np.testing.assert_allclose(drawn.bse[:3], exact.bse[:3], rtol=3.5 / np.sqrt(2 * n_boot))


def test_any_number_of_workers_gives_the_same_numbers():
    model = build()
    alone = model.fit(n_boot=12, rng=3, **QUIET)
    assert_same(model.fit(n_boot=12, rng=np.random.default_rng(3), n_jobs=2, **QUIET), alone, 1e-10)
    assert not np.allclose(model.fit(n_boot=12, rng=4, **QUIET).bse, alone.bse)


def test_runs_unchanged_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    def squash(x):
        return np.tanh(x)

    model = mt.MetaMediation.from_formula(
        outcome="y ~ a + m + squash(age * a) + age",
        mediator="m ~ a + age",
        propensity="a ~ age",
        membership="study ~ age",
        data=frame(),
        target="target",
    )
    learned = {"learners": {"outcome": "auto"}, "folds": 2, "rng": 0, "progress": False}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        resampled = model.fit(n_boot=20, rng=0, n_jobs=-1, **QUIET)
        crossfit = model.fit(n_jobs=-1, **learned)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_same(resampled, model.fit(n_boot=20, rng=0, **QUIET), 1e-10)
    assert_same(crossfit, model.fit(**learned), 1e-10)


def test_a_level_lost_from_a_resample_is_counted():
    data = frame("continuous")
    data["kind"] = np.where(data.index % 2, "u", "v")
    complete = data[(data.y.notna() & data.m.notna()) | (data.study == "target")]
    data.loc[complete.groupby("study").head(2).index, "kind"] = "rare"
    result = build(data, outcome="y ~ a + m + kind").fit("gformula", n_boot=30, rng=0, **QUIET)
    assert np.isfinite(result.bse).all()
    assert "0 resamples failed" in notes(result)
    assert "lost a rare covariate level" in notes(result)


def test_failed_resamples_are_counted_and_explained():
    data = frame("continuous")
    treated = data.query("study == 's1' and a == 1").dropna().index
    data.loc[treated[1:], "y"] = np.nan
    with pytest.warns(ModelWarning, match=r"leave out \d+ failed bootstrap resamples of 40"):
        result = build(data, outcome="y ~ a + m").fit("gformula", n_boot=40, rng=0, **QUIET)
    assert "The most common reason" in notes(result)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(monkeypatch, capsys, progress):
    monkeypatch.setattr(_parallel, "_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    build().fit("gformula", cov_type="bootstrap", n_boot=4, progress=progress)
    assert ("Bootstrap" in capsys.readouterr().err) == progress
