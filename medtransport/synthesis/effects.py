"""From θ to mediation effects, on the difference, ratio and odds-ratio scales."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from .._types import Array
from ..design.studies import CELL, Layout
from ..errors import DataError, check_choice
from .estimates import Estimates, Quotients, divide
from .weights import StudyWeights

EFFECTS = ("nie", "nde", "te", "prop_mediated")
SCALES = ("difference", "ratio", "odds_ratio")


def on_scale(theta: Estimates, scale: str, layout: Layout) -> Estimates:
    """θ, log θ or logit θ: the scale on which effects are differences."""
    check_choice("scale", scale, SCALES)
    if scale == "difference":
        return theta
    means = theta.values
    allowed = (means > 0) & ((means < 1) | (scale == "ratio"))
    if not allowed.all():
        needs = "positive" if scale == "ratio" else "a risk strictly between 0 and 1"
        raise DataError(
            f"scale={scale!r} needs every mean outcome to be {needs}, but {(~allowed).sum()} of "
            f"{len(means)} are not: {layout.first(~allowed)} gives {means[~allowed][0]:.4g}. "
            "Use scale='difference'."
        )
    if scale == "ratio":
        return theta.map(np.log(means), sparse.diags(1 / means, format="csr"))
    return theta.map(special.logit(means), sparse.diags(1 / (means * (1 - means)), format="csr"))


def contrasts(a: int) -> dict[str, Array]:
    """Each effect's coefficients on one cell of θ, flattened."""
    check_choice("a", a, (0, 1))
    theta = np.eye(math.prod(CELL)).reshape(*CELL, -1)
    indirect, total = theta[a, 1] - theta[a, 0], theta[1, 1] - theta[0, 0]
    return {"nie": indirect, "nde": total - indirect, "te": total}


def effect(theta: Estimates, name: str, scale: str, a: int) -> Estimates:
    """One effect in every cell, from θ that is already `on_scale`."""
    check_choice("name", name, EFFECTS)
    rows = contrasts(a)
    cells = sparse.identity(len(theta.values) // len(rows["te"]))
    if name != "prop_mediated":
        return theta.linear(sparse.kron(cells, rows[name][None], format="csr"))
    if scale != "difference":
        return theta.linear(sparse.kron(cells, -rows["nde"][None], format="csr"))
    parts = [sparse.kron(cells, rows[part][None]) for part in ("nie", "te")]
    return Quotients(theta.linear(sparse.vstack(parts, format="csr")))


class PooledEffects(Estimates):
    """The four `EFFECTS` pooled over the grid, for each of the targets that θ runs through."""

    def __init__(
        self, theta: Estimates, weights: Sequence[StudyWeights], scale: str, a: int
    ) -> None:
        rows = contrasts(a)
        coefficients = np.array([rows["nie"], rows["nde"], rows["te"], -rows["nde"]])
        blocks = [np.kron(each.cells, coefficients) for each in weights]
        joint = theta.linear(sparse.block_diag(blocks, format="csr"))
        by_effect = np.arange(len(joint.values)).reshape(len(weights), -1).T
        #: Where each effect is, target by target.
        self.positions = dict(zip(EFFECTS, by_effect, strict=True))
        self.proportions = None
        if scale == "difference":
            values, jacobian = joint.values.copy(), np.eye(len(joint.values))
            nie, te, proportion = (self.positions[name] for name in ("nie", "te", "prop_mediated"))
            self.proportions = Quotients(joint.linear(jacobian[np.r_[nie, te]]))
            values[proportion] = self.proportions.values
            jacobian[proportion, proportion] = 0
            jacobian[proportion, nie] = divide(np.ones(len(te)), values[te])
            jacobian[proportion, te] = divide(-values[proportion], values[te])
            joint = joint.map(values, jacobian)
        super().__init__(joint.values, joint.covariance, joint.between, joint.rounding)

    def conf_int(self, alpha: float) -> Array:
        limits = super().conf_int(alpha)
        if self.proportions is not None:
            limits[self.positions["prop_mediated"]] = self.proportions.conf_int(alpha)
        return limits
