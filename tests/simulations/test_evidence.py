"""The designs are what they claim to be, and the command prints its tables."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import medtransport as mt

from .evidence import main
from .paper import RIGHT, Paper
from .settings import SETTINGS, truth
from .trials import Trials


def test_two_quadratures_agree_on_the_standard_design():
    np.testing.assert_allclose(truth(Paper())[0], mt.datasets.true_effects(), atol=1e-8)


def test_true_components():
    values = truth(Paper())[1]
    found = [values[name] for name in ("nie", "mediator", "outcome", "interaction")]
    np.testing.assert_allclose(found, [0.0381886, 3.09485e-5, 9.31631e-5, 1.82249e-6], rtol=1e-5)


@pytest.mark.parametrize("binary", [False, True])
def test_large_trials_recover_their_truth(binary):
    world = Trials(binary, sizes=(40_000, 40_000))
    data = world.draw(np.random.default_rng(0))
    grid = mt.MetaMediation.from_formula(**world.arguments, data=data).fit("gformula").effect()
    assert (abs(grid.params - truth(world)[0].ravel()) < 4 * grid.bse).all()


def test_the_continuous_truth_is_the_mean_of_simulated_counterfactuals():
    world, rng = SETTINGS["continuous"].world, np.random.default_rng(0)
    target = mt.datasets.simulate(600_000, rng=rng).query("S == 0")
    c1, c2, noise = target["C1"], target["C2"], rng.normal(0, 0.5, len(target))
    control, treated = (
        world.risk(2, 1, world.mediator_mean(4, a, c1, c2) + noise, c1, c2) for a in (0, 1)
    )
    gain = treated - control
    assert truth(world)[0][1, 3] == pytest.approx(gain.mean(), abs=4 * gain.sem())


@pytest.mark.parametrize("world", [Paper(400_000), Paper(400_000, on_mediator=(1.4,) * 5)])
def test_the_right_formulas_recover_a_study_s_coefficients(world):
    rows = world.draw(np.random.default_rng(0)).query("S == 1")
    rows = rows.assign(no_m=rows["M"].isna().astype(int), no_y=rows["Y"].isna().astype(int))
    expected = {
        RIGHT["outcome"]: {"band": -8, "C2": 0.5, "M": 2, "C2:M": 1, "A": 0.2, "C2:A": 1},
        RIGHT["mediator"]: {"Intercept": -1, "A": 1.4, "C1:band": -2, "C2": 1},
        "no_m" + RIGHT["mediator_missing"]: {"A": 0.1, "C1": -1, "C2": -2},
        "no_y" + RIGHT["outcome_missing"]: {"Intercept": 0.5, "A": 0.1, "M": 0.05}
        | {"C1": -1, "C2": -1},
    }
    for formula, coefficients in expected.items():
        fit = smf.logit(formula, rows).fit(disp=False)
        assert set(coefficients) <= set(fit.params.index)
        for name, estimate in fit.params.items():
            assert estimate == pytest.approx(coefficients.get(name, 0), abs=4 * fit.bse[name])


def test_the_command_prints_every_table_and_resumes(tmp_path, capsys):
    arguments = ["few-trials", "opt", "--folder", str(tmp_path)]
    main([*arguments, "--runs", "2"])
    printed = capsys.readouterr().out
    assert printed.count("## ") == 4
    assert "| few-trials | 2 | 0 |" in printed
    assert "nan" not in printed
    main([*arguments, "--runs", "2"])
    assert capsys.readouterr().out == printed


def test_an_unknown_setting_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["rihgt"])
    assert "large-right" in capsys.readouterr().err
