import pytest

import medtransport as mt
from tests.grids import make_results


@pytest.fixture(scope="module")
def model():
    data = mt.datasets.load_star().iloc[::4].assign(w=2.0)
    return mt.MetaMediation.from_formula(
        outcome="read_1 ~ small + read_k",
        mediator="read_k ~ small + female",
        propensity="small ~ 1",
        membership="location ~ female",
        data=data,
        target="rural",
        weights="w",
    ), data


def test_the_paragraph_counts_what_the_data_hold_and_survives_a_file(model, tmp_path):
    model, data = model
    res = model.fit("gformula")
    text = res.methods(scale="ratio", a=0, weights="size")
    no_mediator = data["read_k"].isna()
    for part in (
        "of small (1 against 0) on read_1, through read_k",
        f"“rural” (n = {(data['location'] == 'rural').sum()})",
        f"4 studies (n = {len(data):,})",
        f"the mediator in {no_mediator.sum()} rows",
        f"the outcome in {(data['read_1'].isna() & ~no_mediator).sum()} more",
        "under control",
        "logarithms of ratios, with studies weighted by size",
        "sampling weights w",
        "HC3",
        "t and F",
    ):
        assert part in text
    assert "location ~" not in text
    res.save(tmp_path / "fit")
    assert mt.load(tmp_path / "fit").methods() == res.methods()
    assert "2 imputed data sets" in mt.pool_imputations([res, res]).methods()


def test_the_paragraph_names_only_the_models_used_and_tells_of_caps_and_resamples(model):
    with pytest.warns(mt.PositivityWarning):
        text = model[0].fit("ipw", trim=8, cov_type="sandwich").methods()
    assert "location ~ female" in text and "read_1 ~" not in text
    assert "capped at 8." in text and "normal and chi-square" in text
    resampled = model[0].fit("gformula", cov_type="bootstrap", n_boot=3, rng=0, progress=False)
    assert "3 resamples" in resampled.methods()


@pytest.mark.parametrize(
    ("fields", "part"),
    [
        ({"settings": {"Horizon": "2", "Measure": "risk"}}, "the risk of an event by time 2"),
        (
            {"settings": {"Horizon": "2", "Measure": "restricted mean survival time"}},
            "the restricted mean survival time up to time 2",
        ),
        ({"settings": {"Exposure": "years"}}, "the rate of y per unit of years"),
        ({"settings": {"Sensitivity": "rho = 0.2"}}, "sensitivity analysis (rho = 0.2)"),
        ({"settings": {"Learners": "auto", "Folds": "5"}}, "cross-fitted in 5 folds"),
        ({"settings": {"Clusters": "school"}}, "clustering by school"),
        ({"settings": {"Novel": "yes"}}, "Novel: yes."),
        ({"target": "everyone"}, "in everyone in the data (n = 1,900)"),
        ({"mediator": "m1 + m2", "integration": "regression"}, "through m1 and m2"),
        ({"doubts": ("Bad.",)}, "1 warning, so"),
    ],
)
def test_settings_are_put_in_words(fields, part):
    assert part in make_results(**fields).methods()


def test_one_study_is_not_pooled():
    text = make_results(1, 1).methods()
    assert "1 study" in text and "pooled" not in text
