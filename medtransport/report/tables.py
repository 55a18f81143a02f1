"""statsmodels tables and summaries that keep to 80 columns and escape what they print."""

from __future__ import annotations

import csv
import html
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from .text import escape_csv, escape_latex, number, one_line, width, wrap

WIDTH = 80
_GAP = 2
#: Labels wrap down to this width before a table is split into panels.
_NARROWEST = 14
#: These classes stop a notebook from typesetting a label with dollar signs as mathematics.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


class TextTable(SimpleTable):
    """A table of plain text.

    Parameters
    ----------
    rows : iterable of sequences
    headers : sequence, optional
    title : str, optional
    stubs : int
        How many leading columns hold labels. They are aligned left, wrap when long, and repeat
        in each panel of a table that is too wide.
    footer : str, optional
        A remark that stays with the table in every format.
    """

    def __init__(
        self,
        rows: Iterable[Sequence[object]],
        headers: Sequence[object] = (),
        title: str = "",
        stubs: int = 1,
        footer: str = "",
    ) -> None:
        self._body = [[one_line(cell) for cell in row] for row in rows]
        self._head = [[one_line(cell) for cell in headers]] if len(headers) else []
        self._stubs, self._footer = stubs, [footer] if footer else []
        super().__init__(self._head + self._body, title=one_line(title))

    def _panels(self) -> list[dict[int, int]]:
        """The columns of each panel, with their widths."""
        columns = list(zip(*self._head, *self._body, strict=True))
        widths = [max(1, *map(width, column)) for column in columns]
        stubs = range(min(self._stubs, len(columns)))

        def excess(chosen: Iterable[int]) -> int:
            return sum(widths[i] + _GAP for i in chosen) - _GAP - WIDTH

        # Labels and headings may wrap, the widest first; numbers never do.
        least = [_NARROWEST] * len(stubs)
        for column in columns[len(stubs) :]:
            words = [min(width(word), _NARROWEST) for word in column[0].split()]
            least.append(min(max(1, *words, *map(width, column[len(self._head) :]), 0), 30))
        while excess(range(len(columns))) > 0:
            slack = [i for i in range(len(columns)) if widths[i] > least[i]]
            if not slack:
                break
            widths[max(slack, key=widths.__getitem__)] -= 1
        panels = [list(stubs)]
        for index in range(len(stubs), len(columns)):
            if excess([*panels[-1], index]) > 0 and len(panels[-1]) > len(stubs):
                panels.append(list(stubs))
            panels[-1].append(index)
        return [{i: widths[i] for i in panel} for panel in panels if panel]

    def _lines(self, row: list[str], panel: dict[int, int]) -> list[list[str]]:
        """One row's cells in a panel, wrapped onto as many lines as they need."""
        cells = [wrap(row[i], size) for i, size in panel.items()]
        height = max(map(len, cells))
        padded = [cell + [""] * (height - len(cell)) for cell in cells]
        return [list(line) for line in zip(*padded, strict=True)]

    def as_text(self, **fmt_dict: Any) -> str:
        """The table within 80 columns."""
        lines = [*wrap(self.title, WIDTH)] if self.title else []
        for panel in self._panels():
            spare = WIDTH - sum(panel.values()) - _GAP * (len(panel) - 1)
            extra = min(spare // max(len(panel) - self._stubs, 1), 6)
            for rule, rows in (("=", self._head), ("-" if self._head else "=", self._body)):
                lines += [rule * WIDTH] if rows else []
                for line in (line for row in rows for line in self._lines(row, panel)):
                    cells = []
                    for cell, (index, size) in zip(line, panel.items(), strict=True):
                        pad = " " * (size - width(cell))
                        left = index < self._stubs
                        cells.append(cell + pad if left else " " * extra + pad + cell)
                    lines.append((" " * _GAP).join(cells).rstrip())
        for footer in self._footer:
            lines += ["-" * WIDTH, *wrap(footer, WIDTH)]
        return "\n".join(lines)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """The table for a document that loads booktabs."""
        parts = [rf"\textbf{{{escape_latex(self.title)}}}\par\nopagebreak"] if self.title else []
        for panel in self._panels():
            align = "".join("l" if index < self._stubs else "r" for index in panel)
            parts += [rf"\begin{{tabular}}{{{align}}}", r"\toprule"]
            for rows, rule in ((self._head, r"\midrule"), (self._body, r"\bottomrule")):
                for line in (line for row in rows for line in self._lines(row, panel)):
                    parts.append(" & ".join(map(escape_latex, line)) + r" \\")
                parts += [rule] if rows else []
            parts.append(r"\end{tabular}\par")
        parts += [rf"\nopagebreak {escape_latex(footer)}\par" for footer in self._footer]
        return "\n".join([r"\begin{center}\small", *parts, r"\end{center}"] if center else parts)

    def as_html(self, **fmt_dict: Any) -> str:
        """The table as HTML."""
        parts = [f'<table class="simpletable {_NO_MATH}">']
        parts += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        for tag, rows in (("th", self._head), ("td", self._body)):
            for row in rows:
                cells = (
                    f'<{tag} style="text-align: {"left" if index < self._stubs else "right"}">'
                    f"{html.escape(cell)}</{tag}>"
                    for index, cell in enumerate(row)
                )
                parts.append(f"<tr>{''.join(cells)}</tr>")
        for footer in map(html.escape, self._footer):
            parts.append(
                f'<tfoot><tr><td colspan="{len(self.data[0])}" style="text-align: left">'
                f"{footer}</td></tr></tfoot>"
            )
        return "\n".join([*parts, "</table>"])

    def as_csv(self, **fmt_dict: Any) -> str:
        """The table as comma-separated values."""
        return _csv(filter(any, [[self.title], *self._head, *self._body, self._footer]))


class Summary(summary.Summary):
    """Warnings, tables and notes, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []
        self.notes: list[str] = []

    def add_facts(self, title: str, facts: Mapping[str, object]) -> None:
        """Add a table of names and values."""
        rows = [(f"{name}:", value) for name, value in facts.items()]
        self.tables.append(TextTable(rows, title=title, stubs=2))

    def add_frame(
        self,
        title: str,
        frame: pd.DataFrame,
        formats: Mapping[Any, Callable[[Any], str]] | None = None,
    ) -> None:
        """Add a frame, with its index as the labels and `formats` for some of its columns.

        Other columns show text as it is, integers in full, and four digits of other numbers.
        """
        styles = [(formats or {}).get(column, _cell) for column in frame.columns]
        levels = frame.index.nlevels
        rows = [
            [*(labels if levels > 1 else [labels])]
            + [style(value) for style, value in zip(styles, values, strict=True)]
            for labels, *values in frame.itertuples(name=None)
        ]
        headers = [*(name or "" for name in frame.index.names), *frame.columns]
        self.tables.append(TextTable(rows, headers, title, stubs=levels))

    def add_warnings(self, *warnings: str) -> None:
        """Add whole sentences to print above the tables, and not among the notes."""
        self.warnings = list(dict.fromkeys([*self.warnings, *map(one_line, warnings)]))
        self.add_notes()

    def add_notes(self, *notes: str) -> None:
        """Add whole sentences to print below the tables, each once."""
        every = dict.fromkeys([*self.notes, *map(one_line, filter(None, notes))])
        self.notes = [note for note in every if note not in self.warnings]

    def _parts(
        self, table: Callable[[Any], str], remarks: Callable[[str, list[str]], str]
    ) -> list[str]:
        """The warnings, the tables and the notes in one format."""
        extra = self.extra_txt.splitlines() if self.extra_txt else []
        warnings = [f"[!] {warning}" for warning in self.warnings]
        notes = [f"[{index}] {note}" for index, note in enumerate(self.notes + extra, 1)]
        above = [remarks("Warnings", warnings)] if warnings else []
        below = [remarks("Notes", notes)] if notes else []
        return [*above, *map(table, self.tables), *below]

    def as_text(self) -> str:
        """The summary within 80 columns."""

        def remarks(title: str, texts: list[str]) -> str:
            lines = ("\n    ".join(wrap(text, WIDTH - 4)) for text in texts)
            return "\n".join([title, "=" * WIDTH, *lines])

        return "\n\n".join(self._parts(lambda table: table.as_text(), remarks))

    def as_latex(self) -> str:
        """The summary for a document that loads booktabs."""

        def remarks(title: str, texts: list[str]) -> str:
            lines = [rf"\textbf{{{title}}}\nopagebreak", *map(escape_latex, texts)]
            return "\n\n".join(rf"\noindent {line}" for line in lines)

        return "\n\n".join(self._parts(lambda table: table.as_latex_tabular(), remarks))

    def as_html(self) -> str:
        """The summary as HTML."""

        def remarks(title: str, texts: list[str]) -> str:
            lines = [f"<strong>{title}</strong>", *map(html.escape, texts)]
            return "\n".join(f'<p class="{_NO_MATH}">{line}</p>' for line in lines)

        return "\n".join(self._parts(lambda table: table.as_html(), remarks))

    def as_csv(self) -> str:
        """The summary as comma-separated values."""

        def remarks(title: str, texts: list[str]) -> str:
            return _csv([text] for text in (title, *texts))

        return "\n\n".join(self._parts(lambda table: table.as_csv(), remarks))

    def __repr__(self) -> str:
        return self.as_text()


class ShowsSummary:
    """Makes an object appear as its ``summary()`` in a terminal and a notebook."""

    def summary(self) -> Summary:
        """The tables that describe the object."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _cell(value: object) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    return number(float(value)) if isinstance(value, Real) else str(value)


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(escape_csv, row) for row in rows)
    return text.getvalue().rstrip("\n")
