import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from medtransport.report.axes import plain_labels
from medtransport.results.comparison import Comparison
from tests.grids import make_results

LABELS = [r"R&D_<1> 5% $\oops$", "A very long name of a study " * 3, "c", "d"]
RESULTS = make_results(labels=LABELS)
PLOTS = {
    "forest": RESULTS.effect().plot_forest,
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
    assert_allclose(squares, margins["estimate"])
    corners = ax.patches[0].get_xy()[:, 0]
    assert_allclose([corners.min(), corners.max()], np.exp(grid.pooled().conf_int()))
    printed = [float(tick.get_text().split()[0]) for tick in ax.child_axes[0].get_yticklabels()]
    assert_allclose(printed[:-1], margins["estimate"], rtol=5e-3)


def test_the_heat_map_shows_the_table():
    grid = RESULTS.effect()
    assert_allclose(grid.plot_heatmap().axes[0].images[0].get_array(), grid.table)


def test_shortened_labels_stay_distinct():
    assert len(set(plain_labels(f"{'x' * 40}{middle}{'y' * 40}" for middle in "ab"))) == 2
