"""The order in which tables and plots list the studies."""

from collections.abc import Iterable, Sequence

from .._types import Label
from ..errors import SpecificationError, listing, suggestion
from .text import natural_order


def arrange(
    labels: Sequence[Label], usual: Sequence[Label], order: Iterable[Label] | None
) -> dict[Label, int]:
    """Each label's rank: first by the user's `order`, then by `usual`, then in natural order."""
    if isinstance(order, str | set | frozenset) or not isinstance(order, Iterable | None):
        raise SpecificationError(f"order must be a list of study labels, not {order!r}.")
    first = [] if order is None else list(order)
    for position, label in enumerate(first):
        if label not in labels:
            raise SpecificationError(
                f"order names {listing([label])}, which is no study. {suggestion(label, labels)}"
            )
        if label in first[:position]:
            raise SpecificationError(f"order names study {listing([label])} twice.")
    ranked = dict.fromkeys([*first, *usual, *natural_order(labels)])
    return {label: rank for rank, label in enumerate(ranked)}
