"""Tests of hypotheses about effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import DesignInfo, PatsyError
from scipy import linalg, sparse
from statsmodels.stats.contrast import ContrastResults

from .._types import Array
from ..errors import SpecificationError, listing
from ..report.sections import test_columns
from ..report.tables import ShowsSummary, Summary
from ..synthesis.effects import EFFECTS
from ..synthesis.estimates import Estimates
from ..synthesis.wald import RANK_TOLERANCE, wald


@dataclass(frozen=True, repr=False)
class WaldTest(ShowsSummary):
    """The result of a Wald test.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    statistic : float
        The χ² statistic; NaN if the test does not apply.
    df : int
        The numerical rank of the contrasts' covariance; 0 if the test does not apply.
    pvalue : float
    df_denom : float
        The p-value refers ``statistic / df`` to an F distribution with these denominator
        degrees of freedom. They are infinite where the covariance is taken as known.
    reason : str
        Why the test does not apply; empty if it does.
    """

    null: str
    statistic: float = np.nan
    df: int = 0
    pvalue: float = np.nan
    df_denom: float = np.inf
    reason: str = ""

    def summary(self) -> Summary:
        """The hypothesis and the result."""
        facts: dict[str, object] = {"Null hypothesis": self.null}
        if self.reason:
            facts["Result"] = self.reason
        else:
            headers, (cells,) = test_columns([self])
            facts |= dict(zip(headers, cells, strict=True))
        summary = Summary()
        summary.add_facts("Wald test", facts)
        return summary


def t_test(effects: Estimates, hypotheses: Any) -> ContrastResults:
    """Test each linear hypothesis about the pooled effects by itself."""
    null, tested = _parse(effects, hypotheses)
    statistic = (tested.values - null) / tested.se
    common = {"effect": tested.values, "sd": tested.se}
    if np.isfinite(tested.df).any():
        return ContrastResults(t=statistic, df_denom=tested.df.clip(max=1e10), **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


def wald_test(effects: Estimates, hypotheses: Any) -> ContrastResults:
    """Test linear hypotheses about the pooled effects jointly."""
    null, tested = _parse(effects, hypotheses)
    # Standardizing keeps the rank free of units: the proportion has none, unlike the effects.
    se = tested.se
    variances, axes = linalg.eigh(tested.covariance.matrix() / np.outer(se, se))
    scores = (tested.values - null) / se
    untestable = scores @ axes[:, variances <= RANK_TOLERANCE * variances[-1]]
    if linalg.norm(untestable) > 1e-4 * max(linalg.norm(scores), 1):
        raise SpecificationError(
            "These hypotheses cannot be tested together, since nie and nde determine te and "
            "prop_mediated. Keep at most two of them."
        )
    test = wald(tested, np.diag(1 / se), null / se)
    if np.isfinite(test.df_denom):
        return ContrastResults(F=test.statistic / test.df, df_num=test.df, df_denom=test.df_denom)
    return ContrastResults(
        statistic=test.statistic, distribution="chi2", df_denom=test.df, dist_args=(test.df,)
    )


def _parse(effects: Estimates, hypotheses: Any) -> tuple[Array, Estimates]:
    """The values under the null, and the estimates that they are compared with."""
    try:
        constraint = DesignInfo(list(EFFECTS)).linear_constraint(hypotheses)
    except (PatsyError, ValueError, TypeError) as error:
        raise SpecificationError(
            f"The hypothesis must be linear in {listing(EFFECTS)}, as in 'nie = nde'.\n{error}"
        ) from None
    tested = effects.linear(sparse.csr_matrix(constraint.coefs))
    if not (tested.se > 0).all():
        raise SpecificationError(
            f"{hypotheses!r} tests a quantity with no sampling variance, such as nie + nde - te, "
            "which is zero by definition."
        )
    return constraint.constants.ravel(), tested
