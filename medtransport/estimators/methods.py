"""The five estimators of θ(k, p, a, a*)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..equations.blocks import RowFunction
from ..equations.steps import one
from ..equations.tracked import Tracked
from .transport import Transport, difference


@dataclass(frozen=True)
class Estimate:
    """θ for all cells, and for a doubly robust method the Q and b that it ended with."""

    theta: Tracked
    final: tuple[RowFunction, RowFunction] | None = None


def gformula(t: Transport) -> Estimate:
    return Estimate(t.target_sum(t.b) / t.target_size)


def ipw(t: Transport) -> Estimate:
    size = t.outcome_sum(one) if t.options.normalize else t.target_size
    return Estimate(t.outcome_sum(t.y) / size)


def ipw2(t: Transport) -> Estimate:
    size = t.mediator_sum(one) if t.options.normalize else t.target_size
    return Estimate(t.mediator_sum(t.q) / size)


def onestep(t: Transport) -> Estimate:
    return Estimate(augmented(t, t.q, t.b), final=(t.q, t.b))


def tmle(t: Transport) -> Estimate:
    q = t.shift(t.q, t.y, t.weights.outcome, t.sets.outcome_arms, t.q_family)
    b = t.shift(t.integrate(q), q, t.weights.mediator, t.sets.mediator_arms, t.b_family)
    return Estimate(t.target_sum(b) / t.target_size, final=(q, b))


def augmented(t: Transport, q: RowFunction, b: RowFunction) -> Tracked:
    """The one-step formula. With Q and b held fixed, its influence is the efficient one."""
    corrections = t.outcome_sum(difference(t.y, q)) + t.mediator_sum(difference(q, b))
    return (t.target_sum(b) + corrections) / t.target_size


@dataclass(frozen=True)
class Method:
    """All that the rest of the package knows of an estimator."""

    title: str
    estimate: Callable[[Transport], Estimate]
    #: The symbols of the weights that it uses.
    weights: str = ""
    doubly_robust: bool = False


METHODS = {
    "gformula": Method("G-formula", gformula),
    "ipw": Method("IPW", ipw, "Ω"),
    "ipw2": Method("IPW2", ipw2, "W"),
    "onestep": Method("One-step", onestep, "ΩW", doubly_robust=True),
    "tmle": Method("TMLE", tmle, "ΩW", doubly_robust=True),
}
