"""The Markdown tables of the evidence."""

import numpy as np

from .settings import COMPONENTS, EFFECTS, SETTINGS, SOURCES, truth

NAMES = {"gformula": "G-formula", "onestep": "One-step"}


def report(results):
    """Every table that the given settings' results have rows for."""
    tables = {"Runs": [], **{title: [] for title in _TABLES}}
    for name, result in results.items():
        frame, values = result.frame, truth(SETTINGS[name].world)[1]
        counts = {"Runs": len(frame.index.unique("run")), "Failed": len(result.failures)}
        tables["Runs"].append({"Setting": name, **counts})
        for method in SETTINGS[name].methods:
            runs = dict(list(frame.xs(method, level="method").groupby(level="quantity")))
            for title, describe in _TABLES.items():
                if row := describe(runs, values):
                    label = NAMES.get(method, method.upper())
                    tables[title].append({"Setting": name, "Estimator": label, **row})
    return "\n\n".join(f"## {title}\n\n{_markdown(rows)}" for title, rows in tables.items() if rows)


def _intervals(runs, values):
    nie, true = runs["nie"], values["nie"]
    if np.isnan(true):
        return None
    row = {"Bias": _bias(nie, true), "SE/SD": f"{nie['se'].median() / nie['estimate'].std():.2f}"}
    row |= {name.upper(): _coverage(runs[name], values[name]) for name in EFFECTS}
    return row | {
        name.title(): _percent(runs[name]["estimate"]) if name in runs else ""
        for name in ("cells", "margins")
    }


def _tests(runs, values):
    row = {}
    for kind in ("marginal", "joint") if "outcome joint" in runs else ():
        for source in SOURCES:
            printed = runs[f"{source} {kind}"]["pvalue"].dropna()
            shown = f" of {len(printed)}" if len(printed) < len(runs["nie"]) else ""
            cell = _percent(printed < 0.05) + shown if len(printed) else "withheld"
            row[f"{source.title()}, {kind}"] = cell
    return row


def _anova(runs, values):
    if "total" not in runs:
        return None
    row = {x.capitalize(): _coverage(runs[x], values[x]) for x in (*COMPONENTS, "random effects")}
    return row | {f"Bias, {name}": _bias(runs[name], values[name]) for name in SOURCES}


_TABLES = {
    "Bias of the pooled NIE, and coverage (%)": _intervals,
    "Wald tests rejecting at the 5% level (%)": _tests,
    "Coverage of ANOVA and random-effects intervals, and bias of corrected variances (%)": _anova,
}


def _percent(values):
    return f"{100 * values.mean():.1f}"


def _coverage(runs, true):
    return "" if np.isnan(true) else _percent(runs["lower"].le(true) & runs["upper"].ge(true))


def _bias(runs, true):
    return _percent(runs["estimate"] / true - 1) if abs(true) > 1e-12 else ""


def _markdown(rows):
    lines, previous = [list(rows[0]), ["---"] * len(rows[0])], None
    for row in rows:
        first, *rest = map(str, row.values())
        lines.append(["" if first == previous else first, *rest])
        previous = first
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
