"""How a grid of effects is printed and drawn."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from .._types import Label
from ..errors import check_choice, check_count
from ..report import grid_plots, methods, plots, sections
from ..report.frames import select, shown
from ..report.order import arrange
from ..report.tables import ShowsSummary, Summary
from ..report.text import count, decimals, level, number, percent, pvalue
from ..synthesis import anova
from ..synthesis.estimates import Quotients
from ..synthesis.weights import SOURCES, WeightsLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .grid import EffectGrid

_SUPPLIES = {"outcome": "outcome model", "mediator": "mediator distribution"}


class GridOutput(ShowsSummary):
    """The summary and the plots of an `EffectGrid`."""

    @property
    def _grid(self) -> EffectGrid:
        return cast("EffectGrid", self)

    def _rank(self, order: Iterable[Label] | None) -> dict[Label, int]:
        grid = self._grid
        known = dict.fromkeys([*grid._studies[0], *grid._studies[1], *(grid._sizes or ())])
        return arrange(list(known), grid._order, order)

    def _arranged(self, rank: dict[Label, int]) -> dict[str, list[int]]:
        """The positions of each source's studies, in the order in which they are shown."""
        return {
            source: np.argsort([rank[label] for label in studies]).tolist()
            for source, studies in zip(SOURCES, self._grid._studies, strict=True)
        }

    def summary(
        self,
        alpha: float = 0.05,
        *,
        weights: WeightsLike = "uniform",
        grid: bool | None = None,
        order: Iterable[Label] | None = None,
    ) -> Summary:
        """The pooled effect, the margins, the cells, the Wald tests and the ANOVA.

        Parameters
        ----------
        alpha : float
        weights : str, dict or pair
        grid : bool, optional
            Whether to print the cells. By default they are printed if they fit.
        order : list of labels, optional
            The studies to list first. The rest follow the categories of a categorical study
            column, or else natural order, in which 2 comes before 12.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        own, rank = self._grid, self._rank(order)
        arranged = self._arranged(rank)
        frames = [own.margins(s, weights, alpha=alpha).iloc[arranged[s]] for s in SOURCES]
        labels = [
            [f"{source.title()} study" * (position == 0), label]
            for source, frame in zip(SOURCES, frames, strict=True)
            for position, label in enumerate(frame.index)
        ]
        summary, pooled = Summary(), own.pooled(weights)
        summary.add_warnings(*own._doubts)
        sections.add_estimates(
            summary,
            pooled._title,
            pd.concat([*frames, pooled.summary_frame(alpha)], ignore_index=True),
            [*labels, ["Pooled", ""]],
            ["", ""],
            alpha,
            proportions=isinstance(own._cells, Quotients),
        )
        self._add_heterogeneity(summary, weights, alpha, grid, rank)
        return summary

    def _add_heterogeneity(
        self,
        summary: Summary,
        weights: WeightsLike,
        alpha: float,
        grid: bool | None,
        rank: dict[Label, int],
    ) -> None:
        own = self._grid
        if grid or (grid is None and own._shape != (1, 1)):
            se = float(np.median(own._cells.se))
            sections.add_cells(summary, own._title, self._table(rank), se, force=bool(grid))
        if own._shape == (1, 1):
            summary.add_notes("With one study there is nothing to compare, and no heterogeneity.")
            return
        tests = {
            (source, kind): own.test_heterogeneity(source, kind, weights=weights)
            for source in reversed(SOURCES)
            for kind in ("marginal", "joint")
        }
        sections.add_tests(summary, f"Wald tests of heterogeneity in the {own._subject}", tests)
        table = own.anova(weights, alpha=alpha)
        sections.add_anova(summary, f"ANOVA of the {own._subject} across the grid", table, alpha)

    def _table(self, rank: dict[Label, int]) -> pd.DataFrame:
        arranged = self._arranged(rank)
        return self._grid.table.iloc[arranged["outcome"]].iloc[:, arranged["mediator"]]

    def plot_forest(
        self,
        by: str = "mediator",
        *,
        cells: bool | None = None,
        random_effects: bool | str = False,
        order: Iterable[Label] | None = None,
        digits: int | None = None,
        caption: bool | str = True,
        weights: WeightsLike = "uniform",
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw each study's effect with its rows and weight, and the pooled effect as a diamond.

        Parameters
        ----------
        by : {"mediator", "outcome"}
            The studies whose `margins` are drawn.
        cells : bool, optional
            Whether each study's cells appear below it. By default they do, up to 30 cells.
        random_effects : bool or {"reml", "bayes"}
            Add the mean of `random_effects` and its prediction interval; True is ``"reml"``.
        order : list of labels, optional
            As in `summary`.
        digits : int, optional
            The decimals of every number. By default they follow the standard errors.
        caption : bool or str
            Whether to say what the rows are, or a text of your own.
        weights : str, dict or pair
        alpha : float
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("by", by, SOURCES)
        check_choice("random_effects", random_effects, (False, True, "reml", "bayes"))
        grid, arranged = self._grid, self._arranged(self._rank(order))
        if cells is None:
            cells = min(grid._shape) > 1 and len(grid._cells.values) <= 30
        margins, every = grid.margins(by, weights, alpha=alpha), grid.summary_frame(alpha)
        margins["weight"] = getattr(grid._weights(weights), by)
        margins["rows"] = [(grid._sizes or {}).get(label, np.nan) for label in margins.index]
        parts = []
        for position in arranged[by]:
            parts.append(margins.iloc[[position]].assign(kind="study"))
            if cells:
                own = select(every, f"{by}_study", margins.index[position])
                own = own.iloc[arranged[_other(by)]].rename(lambda s: f"{_other(by)}: {s}")
                parts.append(own.assign(kind="cell"))
        pooled = grid.pooled(weights).summary_frame(alpha).set_axis(["Pooled"])
        counted = margins["rows"][margins["weight"] > 0].sum()
        parts.append(pooled.assign(kind="pooled", weight=1.0, rows=counted))
        if random_effects:
            parts.append(self._random_rows(random_effects, alpha))
        frame = pd.concat(parts)

        columns = {"Rows": [f"{n:,.0f}" if n > 0 else "" for n in frame["rows"]]}
        columns["Weight"] = [percent(weight) for weight in frame["weight"]]
        said = [caption] if isinstance(caption, str) else [self._caption(by)] * bool(caption)
        return plots.forest(
            frame,
            f"{by.title()} study",
            grid._title,
            alpha,
            ax,
            list(frame["kind"]),
            digits=digits,
            columns={heading: texts for heading, texts in columns.items() if any(texts)},
            weights=list(frame["weight"].where(frame["kind"] == "study")),
            caption=[*self._heterogeneity_line(by, weights), *said],
        )

    def _random_rows(self, method: bool | str, alpha: float) -> pd.DataFrame:
        fit = self._grid.random_effects(method if isinstance(method, str) else "reml")
        values = [[fit.estimate, *fit.conf_int(alpha)], [np.nan, *fit.prediction_interval(alpha)]]
        name = "Bayes" if method == "bayes" else "REML"
        labels = [f"Random effects ({name})", f"{level(alpha)} prediction interval"]
        columns = ["estimate", "lower", "upper"]
        frame = pd.DataFrame(shown(np.array(values), self._grid._scale), labels, columns)
        return frame.assign(kind=["pooled", "prediction"])

    def _heterogeneity_line(self, by: str, weights: WeightsLike) -> list[str]:
        grid = self._grid
        if len(grid._labels(by)) == 1:
            return []
        test = grid.test_heterogeneity(by, weights=weights)
        if test.reason:
            return [test.reason]
        headers, ((statistic, df, _),) = sections.test_columns([test])
        p = f"= {pvalue(test.pvalue)}".replace("= <", "< ")
        variance = anova.components(grid._cells, grid._weights(weights))[1][SOURCES.index(by)]
        spread = "SD" if grid._scale == "difference" else "SD of the log"
        return [
            f"Heterogeneity: {'F' if headers[0] == 'F' else 'χ²'}({df}) = {statistic}, p {p}; "
            f"{spread} between {by} studies = {number(variance**0.5, 3)}, corrected for noise."
        ]

    def _caption(self, by: str) -> str:
        grid, others = self._grid, len(self._grid._labels(_other(by)))
        sentences = [methods.caption(grid._description)] if grid._description else []
        if grid._shape != (1, 1):
            sentences.append(
                "A study's row is a transported average, not the trial's own result: it pairs that "
                f"study's {_SUPPLIES[by]} with the {_SUPPLIES[_other(by)]}{'s' * (others > 1)} of "
                f"{count(others, 'study', 'studies')}."
            )
        return " ".join(sentences)

    def plot_heatmap(
        self,
        *,
        order: Iterable[Label] | None = None,
        digits: int | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw `table` in colour and return the figure; the arguments are as in `plot_forest`."""
        grid, table = self._grid, self._table(self._rank(order))
        ratio = grid._scale != "difference"
        if digits is None:
            digits = decimals([np.median(grid._cells.se * (grid.table.values.ravel() ** ratio))])
        check_count("digits", digits, least=0)
        return grid_plots.heatmap(table, grid._title, ratio, digits, ax)

    def plot_anova(
        self, weights: WeightsLike = "uniform", *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw the ANOVA as `summary` prints it, on `ax` if given, and return the figure."""
        table = self._grid.anova(weights, alpha=alpha)
        return grid_plots.variance_shares(table, self._grid._subject, alpha, ax)


def _other(source: str) -> str:
    return SOURCES[1 - SOURCES.index(source)]
