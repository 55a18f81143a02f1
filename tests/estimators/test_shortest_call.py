"""Defaults for the treatment's and the study's formulas, and what the target makes of its rows."""

import numpy as np
import pandas as pd  # noqa: F401 (a formula uses it)
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

import medtransport as mt
from tests.cases import assert_same, build, frame, notes

pytestmark = pytest.mark.filterwarnings("ignore::medtransport.PositivityWarning")
SHORT = {"propensity": None, "membership": None, "treatment": "a", "study": "study"}


def test_column_names_stand_in_for_two_formulas():
    result = build(**SHORT).fit()
    assert_same(result, build().fit())
    assert "propensity='a ~ age + female', membership='study ~ age + female'" in notes(result)
    frames = dict(list(frame().groupby("study")))
    assert_same(build(frames, **SHORT | {"study": None}).fit(), result)


def test_one_study_is_ordinary_mediation():
    import statsmodels.formula.api as smf

    data = frame("continuous").query("study == 's1'").dropna(subset=["m", "y"])
    formulas = {"outcome": "y ~ a + m + age", "mediator": "m ~ a + age"}
    model = mt.MetaMediation.from_formula(**formulas, treatment="a", data=data)
    q, f = (smf.ols(formula, data).fit().params for formula in formulas.values())
    assert model.fit("gformula").params["nie"] == pytest.approx(q["m"] * f["a"])
    assert_same(model.fit(), build(data, **formulas, **SHORT, target="s1").fit())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"treatment": None}, "treatment="),
        ({"study": "stdy"}, "Did you mean 'study'"),
        ({"propensity": "female ~ 1"}, "Only one of the two"),
        ({"study": None}, "Name the study column"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(ValueError, match=message):
        build(**SHORT | changes)


@pytest.mark.parametrize("unit", [1000, 1e-3, 4])
def test_the_unit_of_a_study_s_weights_changes_nothing(unit):
    data = frame()
    if unit == 4:  # other factors are undone only as far as the studies' means agree
        data["w"] /= data.groupby("study")["w"].transform("mean")
    given = {"weights": "w", "membership": "study ~ age"}
    result = build(data.assign(w=data.w * np.where(data.study == "s2", unit, 1)), **given).fit(
        "ipw"
    )
    assert_same(result, build(data, **given).fit("ipw"))
    assert "rescaled" in notes(result)


def test_a_cap_with_the_influence_function_warns():
    with pytest.warns(ModelWarning, match="too small") as caught:
        result = build().fit(trim=3, cov_type="eif")
    assert caught[-1].filename == __file__
    assert "too small" in notes(result)


def test_nobs_counts_the_target_s_third_arm():
    data = frame().query("study != 'target'")
    data = data.assign(a=data.a.mask((data.study == "s1") & (data.index % 3 == 0), 2))
    assert build(data, target="s1", treated=1, control=0).fit("gformula").nobs == len(data)


def test_subgroups_take_their_statistics_from_the_target():
    model, ages = build(), frame().query("study == 'target'")["age"]
    found, expected = (model.fit_subgroups(f"age > {x}") for x in ("age.median()", ages.median()))
    assert_same(found[True], expected[True])
    halves = model.fit_subgroups("pd.qcut(age, 2, labels=False)", "gformula")
    assert_same(halves[1], model.fit_subgroups(f"age > {ages.median()}", "gformula")[True])


def test_subgroups_of_a_column_in_no_formula_warn():
    with pytest.warns(ModelWarning, match="Neither the outcome nor the mediator formula has 'w'"):
        build().fit_subgroups("w > 1", "gformula")
