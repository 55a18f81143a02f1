from functools import partial

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from medtransport import SpecificationError
from medtransport.results.comparison import Comparison
from tests.grids import make_results, reference_grid

LABELS = [r"R&D_<1> 5% $\oops$", "A very long name of a study " * 3, "c", "d"]
RESULTS = make_results(labels=LABELS)
PLOTS = {
    "forest": RESULTS.effect().plot_forest,
    "random": partial(RESULTS.effect(scale="odds_ratio").plot_forest, random_effects="bayes"),
    "one": make_results(1, 1).effect().plot_forest,
    "tiny": make_results(unit=1e-9).effect().plot_forest,
    "bare": reference_grid().plot_forest,
    "unbounded": make_results(noise=1.0).effect("prop_mediated").plot_forest,
    "single": make_results(1, 1).effect().plot_heatmap,
    "heatmap": RESULTS.effect(scale="ratio").plot_heatmap,
    "anova": RESULTS.effect().plot_anova,
    "comparison": Comparison({"tmle": RESULTS}).plot,
}


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PLOTS)
def test_plots_fit_their_figure_and_accept_axes(name):
    figure = PLOTS[name]()
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    assert min(drawn.min) >= -0.02
    assert all(drawn.max <= figure.get_size_inches() + 0.02)
    figure, (unused, ax) = plt.subplots(1, 2)
    assert PLOTS[name](ax=ax) is figure
    assert ax.has_data()
    assert not unused.has_data()


def test_a_forest_draws_the_margins_and_a_diamond_on_a_log_axis():
    grid = RESULTS.effect(scale="ratio")
    ax = grid.plot_forest("outcome", cells=False).axes[0]
    margins = grid.margins("outcome")
    assert ax.get_xscale() == "log"
    squares = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
    assert_allclose(squares, margins["estimate"].iloc[[1, 2, 0]])
    corners = ax.patches[0].get_xy()[:, 0]
    assert_allclose([corners.min(), corners.max()], np.exp(grid.pooled().conf_int()))


def table(figure):
    """The texts to the right of the axes by the label of their row, and the text below."""
    ax = figure.axes[0]
    cells = [text for text in ax.texts if text.xycoords == ("axes fraction", "data")]
    rows = {
        tick.get_text(): [cell.get_text() for cell in cells if cell.xy[1] == y]
        for y, tick in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True)
    }
    return rows, " ".join(ax.texts[-1].get_text().split())


def phrase(*values):
    forms = ("{:.4f}", "[{:.4f},", "{:.4f}]")[-len(values) :]
    return [form.format(x).replace("-", "−") for form, x in zip(forms, values, strict=True)]


def test_a_forest_prints_rows_weights_and_the_random_effects():
    grid = make_results(noise=0.003).effect(scale="ratio")
    options = {"cells": False, "weights": "size", "digits": 4, "alpha": 0.1}
    rows, below = table(grid.plot_forest("outcome", random_effects=True, **options))
    margin = grid.margins("outcome", "size", alpha=0.1).loc["s001"]
    assert rows["s001"] == ["300", "33.3%", *phrase(*margin[["estimate", "lower", "upper"]])]
    assert rows["Pooled"][:2] == ["900", "100.0%"]
    fit = grid.random_effects()
    assert rows["Random effects (REML)"][2:] == phrase(*np.exp([fit.estimate, *fit.conf_int(0.1)]))
    assert rows["90% prediction interval"][3:] == phrase(*np.exp(fit.prediction_interval(0.1)))
    test = grid.test_heterogeneity("outcome", weights="size")
    assert f"χ²(2) = {test.statistic:#.4g}" in below
    assert f"= {grid.anova('size').loc['outcome', 'corrected'] ** 0.5:#.3g}," in below
    assert all(part in below for part in ("“home”", "TMLE", "not the trial's own result"))


def test_numbers_share_their_decimals_and_line_up():
    figure = reference_grid().plot_forest(cells=True)
    figure.canvas.draw()
    ends = {}
    for text in figure.axes[0].texts:
        if text.xycoords == ("axes fraction", "data") and text.get_text()[-1:] not in "%":
            places = len(text.get_text().rstrip(",]").partition(".")[2])
            ends.setdefault(text.xyann[0], set()).add((places, round(text.get_window_extent().x1)))
    assert [len(column) for column in ends.values()] == [1, 1, 1]
    assert len({places for column in ends.values() for places, _ in column}) == 1


@pytest.mark.parametrize("studies", [4, 32])
def test_long_labels_stay_whole_and_nothing_collides(studies):
    labels = [f"{'A long name of a study, ' * (i % 4)}wave {i}" for i in range(studies)]
    figure = make_results(2, studies, labels=labels).effect().plot_forest(cells=False)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert {" ".join(label.split()) for label in table(figure)[0]} == {*labels, "Pooled"}
    texts = [*ax.get_yticklabels(), *ax.texts, ax.xaxis.label]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_plots_follow_the_order_and_numbers_follow_their_labels():
    grid = make_results(labels=["s1", "s12", "s2", "s3"]).effect()
    usual = table(grid.plot_forest(cells=False))[0]
    assert list(usual) == ["s1", "s2", "s3", "s12", "Pooled"]
    chosen = table(grid.plot_forest(cells=False, order=["s3", "s12"]))[0]
    assert list(chosen) == ["s3", "s12", "s1", "s2", "Pooled"]
    assert chosen == usual
    image = grid.plot_heatmap(order=["s2"]).axes[0].images[0].get_array()
    assert_allclose(image, grid.table.loc[["s2", "s1", "s12"], ["s2", "s1", "s3", "s12"]])


def test_the_caption_tells_of_warnings_and_can_be_replaced():
    grid = make_results(notes=("Bad.",), doubts=("Bad.",)).effect()
    assert "may not hold" in table(grid.plot_forest())[1]
    assert table(grid.plot_forest(caption="Mine."))[1].endswith("noise. Mine.")
    assert table(grid.plot_forest(caption=False))[1].endswith("noise.")


@pytest.mark.parametrize("bad", [{"digits": -1}, {"digits": 1.5}, {"random_effects": "dl"}])
def test_bad_options_are_named(bad):
    with pytest.raises(SpecificationError, match=next(iter(bad))):
        RESULTS.effect().plot_forest(**bad)
    assert not plt.get_fignums()


def test_no_plot_calls_a_ratio_of_ratios_a_proportion():
    grid = RESULTS.effect("prop_mediated", "ratio")
    compared = Comparison({"tmle": RESULTS}).plot("prop_mediated", scale="ratio")
    for figure in (grid.plot_forest(), grid.plot_heatmap(), grid.plot_anova(), compared):
        assert not any("proportion" in x.get_text().lower() for x in figure.findobj(plt.Text))
