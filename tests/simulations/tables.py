"""The Markdown tables of the evidence. Monte Carlo standard errors are in brackets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from medtransport.estimators.methods import METHODS

from .designs import CELLS, COMPONENTS, SETTINGS, SOURCES

SYMBOLS = {"mediator": "η²", "outcome": "ξ²", "interaction": "Interaction"}
#: The unit of every variance shown.
UNIT = 1e-6


@dataclass(frozen=True)
class Estimator:
    """One method in one setting: its runs, and its performance by quantity."""

    runs: pd.DataFrame
    performance: pd.DataFrame

    def has(self, quantity):
        return quantity in self.performance.index

    def show(self, quantity, measure, scale=100, digits=1):
        row = self.performance.loc[quantity]
        return _with_error(row[measure] * scale, row[f"{measure}_mcse"] * scale, digits)

    def bias(self, quantity):
        return self.show(quantity, "bias", 100 / self.performance.loc[quantity, "truth"])


def report(results):
    """Every table that the given settings' results have rows for."""
    estimators, counts = {}, []
    for name, result in results.items():
        frame, performance = result.frame, result.performance(SETTINGS[name].truth())
        for method in SETTINGS[name].methods:
            runs = frame.xs(method, level="method").unstack("quantity")
            estimators[name, method] = Estimator(runs, performance.loc[method])
        counts.append(_counts(name, result, performance))
    tables = {"Runs": counts}
    for title, describe in _TABLES.items():
        tables[title] = [
            {"Setting": name, "Estimator": METHODS[method].title, **row}
            for (name, method), estimator in estimators.items()
            if (row := describe(estimator))
        ]
    return "\n\n".join(f"## {title}\n\n{_markdown(rows)}" for title, rows in tables.items() if rows)


def _counts(name, result, performance):
    warned = performance.loc["all", "warned"]
    causes = result.failures.value_counts()
    return {
        "Setting": name,
        "Runs": f"{warned['runs'] + warned['failed']:.0f}",
        "Failed": f"{performance['failed'].max():.0f}",
        "Warned %": f"{100 * warned['mean']:.1f}",
        "Causes": "; ".join(f"{count} × {cause}" for cause, count in causes.items()),
    }


def _accuracy(estimator):
    return {
        "Bias %": estimator.bias("pooled"),
        "Empirical var.": estimator.show("pooled", "empirical_variance", 1 / UNIT, 2),
        "Estimated var.": estimator.show("pooled", "estimated_variance", 1 / UNIT, 2),
        "Coverage %": estimator.show("pooled", "coverage"),
    }


def _eif(estimator):
    if not estimator.has("pooled eif"):
        return None
    return {
        "EIF var.": estimator.show("pooled eif", "estimated_variance", 1 / UNIT, 2),
        "EIF coverage %": estimator.show("pooled eif", "coverage"),
    }


def _cells(estimator):
    if not estimator.has(CELLS[0]):
        return None
    truth = estimator.performance.loc[CELLS, "truth"]
    estimate, se, lower, upper = (
        estimator.runs[column][CELLS] for column in ("estimate", "se", "lower", "upper")
    )
    n = len(estimate)
    # The cells of a run are correlated, so they are averaged before the error is taken over runs.
    measures = {
        "Bias %": 100 * (estimate / truth - 1),
        "Empirical var.": (estimate - estimate.mean()) ** 2 * n / (n - 1) / UNIT,
        "Estimated var.": se**2 / UNIT,
        "Coverage %": 100 * (lower.le(truth) & upper.ge(truth)),
    }
    by_run = {name: values.mean(axis=1) for name, values in measures.items()}
    row = {name: _with_error(values.mean(), values.sem()) for name, values in by_run.items()}
    return row | {"Worst cell %": f"{measures['Coverage %'].mean().min():.1f}"}


def _anova(estimator):
    if not estimator.has("outcome plug-in"):
        return None
    return {
        f"{SYMBOLS[name]} {kind}": estimator.show(f"{name} {kind}", "mean", 1 / UNIT)
        for name in COMPONENTS
        for kind in ("plug-in", "corrected")
    }


def _anova_accuracy(estimator):
    if not estimator.has("outcome plug-in"):
        return None
    row = {f"{SYMBOLS[name]} bias %": estimator.bias(f"{name} corrected") for name in SOURCES}
    return row | {
        f"{SYMBOLS[name]} coverage %": estimator.show(f"{name} corrected", "coverage")
        for name in SOURCES
    }


def _wald(estimator):
    if not estimator.has("outcome joint"):
        return None
    return {
        f"{source.title()}, {kind}": estimator.show(f"{source} {kind}", "rejection")
        for source in SOURCES
        for kind in ("marginal", "joint")
    }


_TABLES = {
    "Pooled NIE (variances × 10⁶)": _accuracy,
    "Pooled NIE by the EIF variance (× 10⁶)": _eif,
    "NIE by cell, averaged over the 25 cells (variances × 10⁶)": _cells,
    "Mean ANOVA components (× 10⁶)": _anova,
    "Corrected ANOVA components and their intervals": _anova_accuracy,
    "Wald tests, % rejected at the 5% level": _wald,
}


def _with_error(value, error, digits=1):
    # Adding zero turns a rounded -0.0 into 0.0.
    return f"{np.round(value, digits) + 0:.{digits}f} ({error:.{digits}f})"


def _markdown(rows):
    lines, previous = [list(rows[0]), ["---"] * len(rows[0])], None
    for row in rows:
        first, *rest = row.values()
        lines.append(["" if first == previous else first, *rest])
        previous = first
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
