"""The five estimators of θ(k, p, a, a*)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..equations.blocks import RowFunction
from ..equations.tracked import Tracked
from .transport import Transport, difference


@dataclass(frozen=True)
class Estimate:
    """θ for all cells, and for a doubly robust method the Q and b that it ended with."""

    theta: Tracked
    final: tuple[RowFunction, RowFunction] | None = None


def gformula(t: Transport) -> Estimate:
    return Estimate(t.target_mean(t.b))


def ipw(t: Transport) -> Estimate:
    if t.options.normalize:
        return Estimate(t.outcome_mean(t.y))
    return Estimate(t.outcome_sum(t.y) / t.target_size)


def ipw2(t: Transport) -> Estimate:
    if t.options.normalize:
        return Estimate(t.mediator_mean(t.q))
    return Estimate(t.mediator_sum(t.q) / t.target_size)


def onestep(t: Transport) -> Estimate:
    return Estimate(augmented(t, t.q, t.b), final=(t.q, t.b))


def tmle(t: Transport) -> Estimate:
    q = t.shift(t.q, t.y, t.weights.outcome, t.sets.outcome_arms, t.q_family)
    b = t.shift(t.integrate(q), q, t.weights.mediator, t.sets.mediator_arms, t.b_family)
    return Estimate(t.target_mean(b), final=(q, b))


def augmented(t: Transport, q: RowFunction, b: RowFunction) -> Tracked:
    """The one-step formula. With Q and b held fixed, its influence is the efficient one."""
    corrections = t.outcome_sum(difference(t.y, q)) + t.mediator_sum(difference(q, b))
    return t.target_mean(b) + corrections / t.target_size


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
