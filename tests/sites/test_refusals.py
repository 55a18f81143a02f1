"""Summaries that would not mean the same thing are refused by name."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ModelWarning

import medtransport as mt
from tests.cases import frame, notes
from tests.sites.network import FORMULAS, combine, summarize, with_groups

DATA = with_groups(frame())
ROWS, TARGET = DATA[DATA.study == "s2"], DATA[DATA.study == "target"]
FIRST = DATA[DATA.study == "s1"]


def ranked(x):
    return x.rank()


@pytest.mark.parametrize(
    ("rows", "changes", "message"),
    [
        (
            ROWS,
            {"outcome": "y ~ a * m + age"},
            "outcome model of study 'odd', which lacks 'female'",
        ),
        (ROWS, {"mediator": "m ~ a * age + female"}, "'odd', which has 'a:age'"),
        (
            ROWS.assign(female=ROWS.female == 1),
            {},
            r"'odd', which lacks 'female' and has 'female\[",
        ),
        (ROWS, {"treated": 0}, "treated level is 0 in study 'odd', but 1 in study 's1'"),
        (ROWS.assign(a=ROWS.a * 2 - 1), {"treated": 1}, "control level is -1 in study 'odd'"),
        (ROWS.assign(m=ROWS.m + 1), {}, r"mediator's levels is \[1, 2\] in study 'odd'"),
        (ROWS.assign(y=ROWS.y + 1), {}, r"outcome's coding is \[1, 2\] in study 'odd'"),
        (ROWS, {"family": "gaussian"}, "outcome's family is 'gaussian.* in study 'odd'"),
        (ROWS, {"mediator_family": "gaussian"}, "mediator's family is 'gaussian.* in study 'odd'"),
        (ROWS, {"family": sm.families.Binomial(sm.families.links.Probit())}, "probit.*'odd'"),
        (ROWS, {"outcome": "I(1 - y) ~ a * m + age + female"}, r"outcome is 'I\(1 - y\)' in study"),
    ],
)
def test_a_site_that_differs(rows, changes, message):
    summaries = {
        "s1": mt.summarize_study(FIRST, **FORMULAS),
        "odd": mt.summarize_study(rows, **FORMULAS | changes),
    }
    with pytest.raises(mt.DataError, match=message):
        combine(DATA, summaries)


@pytest.mark.parametrize(
    ("term", "rows"),
    [
        ("group", ROWS[ROWS.group != "x"]),
        ("group", ROWS.assign(group=pd.Categorical(ROWS.group, list("yxz")))),
        ("C(group, Sum)", ROWS[ROWS.group != "y"]),
        ("C(group, Poly)", ROWS.assign(group=pd.Categorical(ROWS.group, list("xzy")))),
    ],
)
def test_another_reference_level_or_contrast(term, rows):
    formulas = FORMULAS | {"mediator": f"m ~ a + {term}"}
    summaries = {"s1": mt.summarize_study(FIRST, **formulas)}
    summaries["odd"] = mt.summarize_study(rows, **formulas)
    with pytest.raises(mt.DataError, match=r"study 'odd'.*reference level.*C\(group, levels="):
        mt.from_summaries(summaries, target=TARGET, **formulas)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"family": "poisson"}, mt.DataError, "but 'poisson .log.' at the centre"),
        ({"treated": 0}, mt.DataError, "but 0 at the centre"),
        ({"target": TARGET.drop(columns="age")}, mt.SpecificationError, "'age', which is not a"),
        (
            {"target": TARGET.assign(age=np.nan)},
            mt.DataError,
            "'age' was never measured.*the target",
        ),
        ({"target": TARGET.iloc[:0]}, mt.DataError, "target has no rows"),
        ({"target": "s1"}, mt.DataError, "target must be a pandas or polars"),
        ({"weights": "wt"}, mt.SpecificationError, "weights='wt' is not a column"),
        ({"outcome": "y ~ a * m + center(age)"}, mt.SpecificationError, "learns from the data"),
    ],
)
def test_the_centres_own_arguments(changes, error, message):
    summaries = {"s1": mt.summarize_study(FIRST, **FORMULAS)}
    with pytest.raises(error, match=message):
        mt.from_summaries(summaries, **FORMULAS | {"target": TARGET} | changes)


def test_what_is_no_set_of_summaries():
    summaries = summarize(DATA)
    with pytest.raises(mt.SpecificationError, match="must be a dict"):
        combine(DATA, list(summaries.values()))
    with pytest.raises(mt.SpecificationError, match=r"summaries\['s1'\] is a str.*load"):
        combine(DATA, {"s1": "s1.json"})
    with pytest.raises(mt.DataError, match="No summary has an outcome"):
        combine(DATA, {"s4": summaries["s4"]})
    with pytest.warns(ModelWarning, match="'s1', 'again' have identical coefficients"):
        combine(DATA, {"s1": summaries["s1"], "again": summaries["s1"]})


@pytest.mark.parametrize(
    ("term", "explicit"),
    [
        ("center(age)", "I(age "),
        ("standardize(age)", "I((age "),
        ("I(age - age.mean())", "I(age "),
        ("I(age / np.max(age))", "I(age "),
        ("ranked(age)", "I(age "),
        ("I(age > age.median())", "I(age "),
        ("bs(age, df=4)", "bs(age, knots=["),
        ("bs(age, knots=[0])", "bs(age, knots=["),
        ("bs(age, df=4, lower_bound=-9, upper_bound=9)", "bs(age, knots=["),
        ("cr(age, df=3)", "cr(age, knots=["),
        ("pd.qcut(age, 3)", "pd.cut(age, ["),
        ("pd.qcut(age, 3, labels=False)", "pd.cut(age, ["),
        ("pd.cut(age, 3)", "pd.cut(age, ["),
        ("I(group.cat.codes)", "C(group, levels=["),
    ],
)
def test_a_term_that_learns_is_refused_with_a_form_that_works(term, explicit):
    with pytest.raises(mt.SpecificationError, match=re.escape(f"as in {explicit}")) as caught:
        mt.summarize_study(ROWS, **FORMULAS | {"mediator": f"m ~ a + {term}"})
    offered = str(caught.value).partition("as in ")[2].removesuffix(".")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # a spline's ends rest on few people
        summary = mt.summarize_study(ROWS, **FORMULAS | {"mediator": f"m ~ a + {offered}"})
    assert len(summary.params["mediator"]) > 2


def test_a_left_side_that_learns():
    rows = frame("continuous").query("study == 's1'")
    with pytest.raises(mt.SpecificationError, match=r"standardize\(y\) learns"):
        mt.summarize_study(rows, **FORMULAS | {"outcome": "standardize(y) ~ a + m"})


def at_site(term, cut, shape):
    return {"s2": mt.summarize_study(ROWS, **FORMULAS | {"mediator": f"m ~ a + {term}"})}


def at_centre(summaries, term, cut, shape):
    return mt.from_summaries(summaries, target=TARGET, **FORMULAS | {"mediator": f"m ~ a + {term}"})


@pytest.mark.parametrize(
    ("term", "ours", "theirs", "message"),
    [
        ("I(age > cut)", (0.5, None), (0.5001, None), "cut is 0.5001 there and 0.5 here"),
        ("np.digitize(age, cut)", ([0, 1], None), ([0, 2], None), r"cut is \[0, 2\] there"),
        ("shape(age)", (0, lambda x: x**2), (0, lambda x: abs(x)), "other values"),
        ("shape(age)", (0, lambda x: x > 0.5), (0, lambda x: x > 0.6), "other values"),
        ("shape(group)", (0, lambda x: x == "y"), (0, lambda x: x == "z"), "other values"),
    ],
)
def test_the_callers_code_must_agree(term, ours, theirs, message):
    result = at_centre(at_site(term, *ours), term, *ours)
    assert "calling code" in notes(result) or "trial values only" in notes(result)
    with pytest.raises(mt.DataError, match=f"{re.escape(term)} means one thing.*'s2'.*{message}"):
        at_centre(at_site(term, *theirs), term, *ours)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mediator": "m + m2 ~ a"}, "must be a single column"),
        ({"mediator": "np.exp(m) ~ a"}, "must be a single column"),
        ({"outcome": "y ~ a + I(m > 0)"}, r"because the outcome term I\(m > 0\) jumps"),
        ({"outcome": "y ~ a + np.log(m + 6)"}, "because the outcome term np.log.* is undefined"),
        ({"outcome": "Y ~ a + m"}, "Did you mean 'y'"),
        ({"treatment": "A"}, "Did you mean 'a'"),
    ],
)
def test_what_a_site_cannot_summarize(changes, message):
    with pytest.raises(mt.SpecificationError, match=message):
        mt.summarize_study(frame("continuous").query("study == 's1'"), **FORMULAS | changes)


def test_a_link_that_has_no_name():
    with pytest.raises(mt.SpecificationError, match="cannot be shared by name"):
        mt.summarize_study(
            ROWS,
            family=sm.families.Binomial(sm.families.links.CDFLink(), check_link=False),
            **FORMULAS,
        )


@pytest.mark.parametrize(("rare", "named"), [("rare", r"group\[T.x\]"), ("zz", r"group\[T.zz\]")])
@pytest.mark.filterwarnings("ignore:Fewer than 10 people have the level 'rare'")
def test_few_people_behind_a_coefficient(rare, named):
    rows = frame("continuous").query("study == 's1'").dropna(subset="m")
    rows = rows.assign(group=np.where(np.arange(len(rows)) < 3, rare, "x"))
    with pytest.warns(ModelWarning, match=f"mediator model.*{named}.*may disclose"):
        summary = mt.summarize_study(rows, mediator="m ~ a + group", treatment="a")
    assert "may disclose" in notes(summary)


@pytest.mark.parametrize("name", ["Aaberg", "Zuse"])
@pytest.mark.parametrize(("lacks", "term"), [("y", "group"), ("m", "a:group"), ("y", "own(group)")])
def test_a_rare_level_that_is_in_no_model(name, lacks, term):
    def own(group):
        return group == "x"

    rows = with_groups(ROWS)
    rows.loc[rows.index[0], ["group", lacks]] = name, np.nan
    with pytest.warns(ModelWarning, match=f"Fewer than 10 people have the level '{name}' of group"):
        mt.summarize_study(rows, **FORMULAS | {"outcome": f"y ~ a + m + {term}"})


@pytest.mark.parametrize("kind", [str, "category"])
@pytest.mark.parametrize("change", [{"age": np.nan}, {"a": 2}])
def test_the_level_of_a_person_who_is_dropped_is_not_written(tmp_path, kind, change):
    rows = with_groups(ROWS)
    rows.loc[rows.index[0], ["group", *change]] = "Zuse", *change.values()
    formulas = FORMULAS | {"mediator": "m ~ a + group", "treated": 1, "control": 0}
    mt.summarize_study(rows.astype({"group": kind}), **formulas).save(tmp_path / "site.json")
    assert "Zuse" not in (tmp_path / "site.json").read_text("utf-8")


@pytest.mark.parametrize("role", ["mediator", "outcome"])
def test_an_id_is_refused(role):
    rows = ROWS.assign(person=[f"p{i}" for i in range(len(ROWS))])
    with pytest.raises(mt.DataError, match="as an ID has"):
        mt.summarize_study(rows, **FORMULAS | {role: f"{FORMULAS[role]} + person"})


def test_few_events():
    rows = pd.concat([ROWS[ROWS.m == 0], ROWS[ROWS.m == 1].head(6)])
    with pytest.warns(ModelWarning, match="fewer than 10 people have one of the mediator's values"):
        mt.summarize_study(rows, mediator="m ~ a", treatment="a")


@pytest.mark.filterwarnings("error")
def test_healthy_sites_are_quiet():
    assert len(summarize(DATA)) == 4
