"""The joint indirect effect of ordered mediators, split into the path that starts at each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from ..analysis.run import Analysis
from ..design.model_data import ModelData
from ..errors import check_choice, listing, warn
from ..estimators.options import Options
from ..estimators.paths import ordered_mediators, path_transports
from ..inference.description import FitDescription
from ..report import plots, sections
from ..report.frames import LabelledEstimates, tidy
from ..report.tables import ShowsSummary, Summary
from ..synthesis import effects
from ..synthesis.estimates import Estimates
from ..synthesis.weights import WeightsLike
from .grid import EffectGrid
from .saving import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_JOINT = "Joint (nie)"


def fit_paths(data: ModelData, options: Options, method: str) -> PathResults:
    """Run one method for every split of the mediators."""
    check_choice("method", method, ("tmle", "onestep", "gformula"))
    mediators = list(ordered_mediators(data.spec))
    fit = Analysis(data, options, [method], path_transports).run()[method]
    doubts = _unmatched_terms(data) if method == "gformula" else ()
    for doubt in doubts:
        warn(doubt)
    descriptions = {
        name: replace(said, notes=(*said.notes, *doubts), doubts=(*said.doubts, *doubts))
        for name, said in zip(mediators, (each.description for each in fit.targets), strict=True)
    }
    theta = np.stack([each.theta for each in fit.targets])
    # Every split estimates θ(a, 1) anew. With the joint fit's in each, the paths add up to it.
    source = np.arange(theta.size).reshape(theta.shape)
    source[..., 1] = source[-1, ..., 1]
    selection = sparse.identity(theta.size, format="csr")[source.ravel()]
    return PathResults(Estimates(theta.ravel(), fit.covariance).linear(selection), descriptions)


def _unmatched_terms(data: ModelData) -> tuple[str, ...]:
    """A doubt if Q follows an early mediator in a way that the regression for b_j cannot."""
    spec = data.spec
    *early, _ = ordered_mediators(spec).values()
    names = {part.name for parts in early for part in parts}
    columns = {c for parts in early for part in parts for c in part.columns} & set(spec.mediators)
    unmatched = []
    for term in spec.formulas["outcome"].terms:
        varying = [e for e in term if not set(e.columns) <= {spec.treatment, spec.study}]
        involved = any(columns & set(e.columns) for e in varying)
        if involved and (len(varying) > 1 or varying[0].name not in names):
            unmatched.append(":".join(e.name for e in term))
    doubt = (
        f"The outcome formula has {listing(unmatched)}, but the regression that separates the "
        "paths has only the mediators' main effects, so the G-formula's split may be biased. "
        "Use method='tmle'."
    )
    return (doubt,) if unmatched else ()


class PathResults(LabelledEstimates, ShowsSummary, Saved):
    """The path that starts at each mediator, from `MetaMediation.fit_paths`.

    A path includes all that its mediator does through later ones. The paths add up to the joint
    natural indirect effect, and on a ratio scale multiply to it. `params` and the other
    statsmodels attributes are indexed by mediator, and describe the pooled paths on the
    difference scale, with ``a=1`` and studies weighted equally.
    """

    def __init__(self, theta: Estimates, descriptions: Mapping[str, FitDescription]) -> None:
        #: A θ for each mediator, whose indirect effect runs through it and the earlier ones.
        self._theta, self._descriptions = theta, dict(descriptions)
        self._description = list(descriptions.values())[-1]

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._descriptions, name="mediator")

    @cached_property
    def _estimates(self) -> Estimates:
        return self._pooled("difference", 1, "uniform")

    def _cells(self, scale: str, a: int) -> Estimates:
        """The grids of all paths, one after another."""
        scaled = effects.on_scale(self._theta, scale, self._description.layout)
        cumulative = effects.effect(scaled, "nie", scale, a)
        size = len(cumulative.values)
        previous = sparse.eye(size, k=-size // len(self._index))
        return cumulative.linear(sparse.csr_matrix(sparse.identity(size) - previous))

    def _pooled(self, scale: str, a: int, weights: WeightsLike, joint: bool = False) -> Estimates:
        cells = self.effect(self._index[0])._weights(weights).cells
        count = len(self._index)
        rows = np.vstack([np.eye(count), np.ones((int(joint), count))])
        return self._cells(scale, a).linear(np.kron(rows, cells))

    def effect(self, mediator: str, scale: str = "difference", a: int = 1) -> EffectGrid:
        """One path for every pairing of an outcome study with a mediator study.

        Parameters
        ----------
        mediator : str
            The column at which the path starts.
        scale, a
            As in `Results.effect`.

        Returns
        -------
        EffectGrid
        """
        check_choice("mediator", mediator, self._descriptions)
        cells = self._cells(scale, a)
        own = np.repeat(self._index == mediator, len(cells.values) // len(self._index))
        path = cells.linear(sparse.identity(len(own), format="csr")[own])
        return EffectGrid._of(path, self._description, f"path through {mediator}", scale)

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> pd.DataFrame:
        """The pooled paths by mediator, with the arguments and columns of that of `Results`."""
        return tidy(self._pooled(scale, a, weights), self._index, scale, alpha)

    def _with_joint(self, alpha: float, scale: str, a: int, weights: WeightsLike) -> pd.DataFrame:
        pooled = self._pooled(scale, a, weights, joint=True)
        return tidy(pooled, pd.Index([*self._index, _JOINT]), scale, alpha)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> Summary:
        """The studies, the pooled paths and their sum; the arguments are those of `Results`."""
        frame, summary = self._with_joint(alpha, scale, a, weights), Summary()
        summary.add_facts("Meta-mediation paths", sections.fit_facts(self._description))
        sections.add_shared_notes(summary, self._descriptions)
        sections.add_studies(summary, self._description)
        title, labels = sections.pooled_title(scale, weights), [[name] for name in frame.index]
        sections.add_estimates(summary, title, frame, labels, ["Path through"], alpha)
        summary.add_notes(
            f"The mediators are taken to arise in the order {', '.join(self._index)}. A path is "
            "the change in the target's mean outcome when everyone is "
            f"{('untreated', 'treated')[a]} and its mediator responds to treatment directly, with "
            "all that this does through later mediators. No unmeasured cause may be shared by two "
            "mediators."
        )
        return summary

    def plot(
        self,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the rows of `summary`, on `ax` if given, and return the figure."""
        frame = self._with_joint(alpha, scale, a, weights)
        kinds = ["study"] * len(self._index) + ["pooled"]
        title = sections.effect_title("nie", scale)
        return plots.forest(frame, "Path through", title, alpha, ax, kinds)
