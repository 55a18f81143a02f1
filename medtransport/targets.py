"""The same analysis for several targets, or for subgroups of one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._types import Array, Label
from .covariance import Covariance
from .errors import DataError, check_choice, suggestion
from .hypotheses import WaldTest
from .record import Record
from .report import sections
from .report.frames import LabelledEstimates, tidy
from .report.tables import ShowsSummary, Summary, Table
from .results import Results
from .synthesis.effects import EFFECTS, PooledEffects, on_scale
from .synthesis.estimates import Estimates
from .synthesis.wald import all_equal
from .synthesis.weights import WeightsLike


class TargetResults(LabelledEstimates, ShowsSummary, Mapping[Label, Results]):
    """A read-only mapping from target to `Results`, with the covariance between targets.

    `params` and the other statsmodels attributes are those of `Results`, indexed by
    ``target, effect``.
    """

    def __init__(
        self,
        thetas: Mapping[Label, Array],
        covariance: Covariance,
        records: Mapping[Label, Record],
        fitted: Mapping[Label, Any] | None = None,
    ) -> None:
        self._covariance = covariance
        self._fits: dict[Label, Results] = {}
        identity, start = sparse.identity(covariance.size, format="csr"), 0
        for label, theta in thetas.items():
            own = covariance.transform(identity[start : start + theta.size])
            self._fits[label] = Results(theta, own, records[label], (fitted or {}).get(label))
            start += theta.size
        if not thetas or start != covariance.size:
            raise DataError(f"The targets have {start} values of θ, not {covariance.size}.")

    def __getitem__(self, target: Label) -> Results:
        if target not in self._fits:
            raise KeyError(f"{target!r} is not a target. {suggestion(target, self._fits)}")
        return self._fits[target]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _pooled(self, scale: str, a: int, weights: WeightsLike) -> Estimates:
        fits = self._fits.values()
        theta = Estimates(np.concatenate([fit._theta.ravel() for fit in fits]), self._covariance)
        # Targets share their grid of studies, and so the labels that an error would name.
        scaled = on_scale(theta, scale, next(iter(fits))._studies)
        return PooledEffects(scaled, [fit._weights(weights) for fit in fits], scale, a)

    @cached_property
    def _estimates(self) -> Estimates:
        return self._pooled("difference", 1, "uniform")

    @property
    def _index(self) -> pd.Index:
        # Levels in their own order keep the index sorted, so that .loc never warns.
        codes = np.indices((len(self), len(EFFECTS))).reshape(2, -1).tolist()
        levels: list[Any] = [list(self), EFFECTS]
        return pd.MultiIndex(levels, codes, names=["target", "effect"])

    def test_equal(
        self,
        effect: str = "nie",
        scale: str = "difference",
        a: int = 1,
        *,
        weights: WeightsLike = "uniform",
    ) -> WaldTest:
        """Test that a pooled effect is the same in every target.

        Parameters
        ----------
        effect, scale, a, weights
            As in `Results.summary`.

        Returns
        -------
        WaldTest
            If the test does not apply, its statistic is NaN and its ``reason`` says why.
        """
        check_choice("effect", effect, EFFECTS)
        return self._test_equal(self._pooled(scale, a, weights), effect, scale)

    def _test_equal(self, pooled: Estimates, effect: str, scale: str) -> WaldTest:
        subject = sections.effect_title(effect, scale).lower()
        null = f"The {subject} is the same in every target."
        if len(self) == 1:
            return WaldTest(null, reason="With one target, a test between targets does not apply.")
        rows = sparse.identity(len(pooled.values), format="csr")[EFFECTS.index(effect) :: 4]
        compared = pooled.linear(rows)
        if not np.isfinite(compared.values).all():
            return WaldTest(null, reason=f"The {subject} is undefined in some target.")
        if (test := all_equal(compared)).df:
            return WaldTest(null, *test)
        reason = (
            f"The test of the {subject} does not apply: the models make it identical in every "
            "target. Interactions with covariates would let it differ."
        )
        return WaldTest(null, reason=reason)

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> pd.DataFrame:
        """Each target's `Results.summary_frame`, indexed by ``target, effect``."""
        return tidy(self._pooled(scale, a, weights), self._index, scale, alpha)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        scale: str = "difference",
        a: int = 1,
        weights: WeightsLike = "uniform",
    ) -> Summary:
        """The pooled effects by target, and tests that they are equal; see `Results.summary`."""
        pooled, summary = self._pooled(scale, a, weights), Summary()
        records = {label: fit._record for label, fit in self.items()}
        sections.add_shared_facts(summary, "Meta-mediation analysis by target", records)
        sections.add_shared_notes(summary, records)
        sections.add_definitions(summary, scale, a)
        frame = tidy(pooled, self._index, scale, alpha)
        sections.add_stacked_effects(summary, frame, "Target", scale, weights, alpha)
        tests = [self._test_equal(pooled, effect, scale) for effect in EFFECTS]
        headers, cells = sections.test_columns(tests)
        rows = [[sections.effect_label(e, scale), *c] for e, c in zip(EFFECTS, cells, strict=True)]
        summary.add_notes(*(test.reason for test in tests))
        summary.tables.append(
            Table(rows, ["Effect", *headers], "Wald tests that the targets' effects are equal")
        )
        return summary
