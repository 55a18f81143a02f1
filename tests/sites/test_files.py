"""The summary file."""

import json
import pickle
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import medtransport as mt
from tests.cases import assert_same, frame
from tests.sites.network import FORMULAS, combine

SAMPLE = Path(__file__).parents[1] / "formats" / "study_summary_v2.json"
DATA = frame("continuous")
ROWS = DATA[DATA.study == "s1"]


def changed(tmp_path, keys, value):
    document = json.loads(SAMPLE.read_text())
    reduce(getitem, keys[:-1], document)[keys[-1]] = value
    (tmp_path / "site.json").write_text(json.dumps(document))
    return tmp_path / "site.json"


def test_version_1_stays_readable():
    old = mt.load(SAMPLE.with_name("study_summary_v1.json"))
    fresh = mt.summarize_study(ROWS, cov_type="sandwich", **FORMULAS)
    assert_same(combine(DATA, {"s1": old}), combine(DATA, {"s1": fresh}, cov_type="sandwich"))
    assert repr(old) == repr(fresh)


@pytest.mark.parametrize("cov_type", ["HC3", "sandwich"])
def test_version_2_stays_readable(cov_type):
    summaries = mt.load(SAMPLE), mt.summarize_study(ROWS, **FORMULAS)
    found, expected = (combine(DATA, {"s1": x}, cov_type=cov_type) for x in summaries)
    assert_same(found, expected)
    np.testing.assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_saved_again_in_another_encoding(tmp_path, encoding):
    text = SAMPLE.read_text("utf-8").replace('"age"', '"âge_€"')
    (tmp_path / "site.json").write_bytes(text.encode(encoding))
    expected = mt.load(SAMPLE).params.rename({"age": "âge_€"})
    pd.testing.assert_series_equal(mt.load(tmp_path / "site.json").params, expected)


def test_round_trips_are_exact(tmp_path):
    summary = mt.summarize_study(ROWS, **FORMULAS)
    summary.save(tmp_path / "site.json")
    for copy in (mt.load(tmp_path / "site.json"), pickle.loads(pickle.dumps(summary))):
        pd.testing.assert_series_equal(copy.params, summary.params, check_exact=True)
        np.testing.assert_array_equal(copy.cov_params(), summary.cov_params())
        assert repr(copy) == repr(summary)


def test_size_does_not_grow_with_rows(tmp_path):
    mt.summarize_study(pd.concat([ROWS] * 10), **FORMULAS).save(tmp_path / "large.json")
    assert (tmp_path / "large.json").stat().st_size < 1.1 * SAMPLE.stat().st_size < 12_000


def test_an_editors_reformatting_changes_nothing(tmp_path):
    text = json.dumps(json.loads(SAMPLE.read_text()), sort_keys=True)
    (tmp_path / "sorted.json").write_text(f"\n{text}", encoding="utf-8-sig")
    found, expected = (
        combine(DATA, {"s1": mt.load(p)}) for p in (tmp_path / "sorted.json", SAMPLE)
    )
    assert_same(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["version"], 3, "format version 3.*Upgrade"),
        (["df", "outcome"], 0, "degrees of freedom"),
        (["covariance", "HC3", 0, 1], 1.0, "HC3 covariance is not symmetric"),
        (["format"], "other", "another format"),
        (["counts"], {}, "entry 'rows' is absent"),
        (["counts", "rows"], 3, "counts are impossible"),
        (["counts", "rows"], 10**400, "damaged"),
        (["mediator"], [], "where a dict belongs"),
        (["mediator", "variance"], -1.0, "positive residual variance"),
        (["mediator", "classes"], [0, 1], "cannot be gaussian"),
        (["mediator", "aliased"], {"age": {"nothing": 1}}, "aliased 'age'"),
        (["outcome", "link"], "CDFLink", "family .* is unknown"),
        (["outcome", "coefficients", 0, "a"], float("nan"), "not finite"),
        (["outcome", "coefficients", 0, "a"], "0.5", "where a float belongs"),
        (["outcome", "coefficients", 0, "extra"], 0.5, "labels of the covariance"),
        (["outcome", "coefficients"], [], "no equations"),
        (["covariance", "matrix", 0], [1.0], "not 11 by 11"),
        (["covariance", "matrix", 0, 1], 1.0, "not symmetric"),
        (["covariance", "matrix", 0, 0], -1e-12, "not positive semi-definite"),
        (["covariance", "matrix", 0, 0], float("inf"), "not finite"),
    ],
)
def test_implausible_files(tmp_path, keys, value, message):
    with pytest.raises(mt.DataError, match=f"site.json.*{message}"):
        mt.load(changed(tmp_path, keys, value))


@pytest.mark.parametrize(
    "content", [SAMPLE.read_bytes()[:900], b"{}", b'{"a": 1, "a": 2}', b"{\xff", b""]
)
def test_damaged_files(tmp_path, content):
    (tmp_path / "site.json").write_bytes(content)
    with pytest.raises(mt.DataError, match="damaged"):
        mt.load(tmp_path / "site.json")


def test_text_in_a_file_is_never_evaluated(tmp_path):
    marker = tmp_path / "ran"
    code = json.dumps(f"I(open({str(marker)!r}, 'w').close() or age)")
    for name in ('"age"', '"y"', '"a"'):
        (tmp_path / "site.json").write_text(SAMPLE.read_text().replace(name, code))
        with pytest.raises(mt.DataError, match="study 's1'"):
            combine(DATA, {"s1": mt.load(tmp_path / "site.json")})
    assert not marker.exists()
