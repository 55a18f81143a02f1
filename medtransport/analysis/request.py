"""The arguments of a fit, checked against each other and against the model."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._types import Seed
from ..design.specification import MODELS
from ..errors import SpecificationError, check_choice, listing, suggestion
from ..estimators.methods import DOUBLY_ROBUST, METHODS
from ..nuisance.learner import AUTO


@dataclass(frozen=True)
class Request:
    """See `MetaMediation.fit` for the meaning of each field."""

    methods: tuple[str, ...]
    cov_type: str | None = None
    normalize: bool = True
    fluctuation: str = "weighted"
    trim: float | None = None
    learners: Any = None
    folds: int = 5
    n_boot: int = 500
    rng: Seed = None
    n_jobs: int | None = None
    progress: bool = True

    @classmethod
    def of(cls, methods: tuple[str, ...], options: Mapping[str, Any]) -> Request:
        """From keywords that were passed on unchecked."""
        known = [field.name for field in fields(cls) if field.name != "methods"]
        for name in options:
            if name not in known:
                raise TypeError(f"{name!r} is no option of a fit. {suggestion(name, known)}")
        return cls(methods, **options)

    def __post_init__(self) -> None:
        if not self.methods:
            raise SpecificationError(f"methods is empty. Choose from {listing(METHODS)}.")
        for method in self.methods:
            check_choice("method", method, METHODS)
        check_choice("cov_type", self.cov_type, (None, "HC3", "sandwich", "eif", "bootstrap"))
        check_choice("fluctuation", self.fluctuation, ("weighted", "linear"))
        check_choice("normalize", self.normalize, (True, False))
        for name, value in (("folds", self.folds), ("n_boot", self.n_boot)):
            if not isinstance(value, numbers.Integral) or value < 2:
                raise SpecificationError(
                    f"{name} must be a whole number of 2 or more, not {value!r}."
                )
        trim = self.trim
        if trim is not None and (
            isinstance(trim, bool) or not (isinstance(trim, numbers.Real) and float(trim) > 0)
        ):
            raise SpecificationError(
                f"trim is the largest weight allowed, a positive number, not {trim!r}."
            )
        singly_robust = [method for method in self.methods if method not in DOUBLY_ROBUST]
        if self.by_model and singly_robust:
            raise SpecificationError(
                f"learners= cannot be used with {listing(singly_robust)}. A learner's bias shrinks "
                "more slowly than the standard error, and only 'onestep' and 'tmle' correct for "
                "it; the other methods' intervals would be invalid."
            )
        if self.cov_type == "eif" and singly_robust:
            raise SpecificationError(
                f"cov_type='eif' is not the variance of {listing(singly_robust)}; it holds for "
                "'onestep' and 'tmle' only. Use 'HC3' or 'bootstrap'."
            )
        if self.by_model and self.cov_type in ("HC3", "sandwich"):
            raise SpecificationError(
                "A learner has no estimating equation for the sandwich. Use cov_type='eif', the "
                "default with learners."
            )

    @property
    def covariance(self) -> str:
        return self.cov_type or ("eif" if self.by_model else "HC3")

    @property
    def by_model(self) -> dict[str, Any]:
        """The learners by model name."""
        if self.learners is None:
            return {}
        if isinstance(self.learners, str) and self.learners == AUTO:
            return dict.fromkeys(MODELS, AUTO)
        if not isinstance(self.learners, Mapping):
            raise SpecificationError(
                "learners must be 'auto' or a dict from model name to estimator, as in "
                f"{{'outcome': RandomForestRegressor()}}; got {self.learners!r}."
            )
        for name, learner in self.learners.items():
            if name not in MODELS:
                raise SpecificationError(
                    f"learners has {name!r}, which is no model. {suggestion(name, MODELS)}"
                )
            if isinstance(learner, str):
                check_choice(f"learners[{name!r}]", learner, (AUTO,))
        return dict(self.learners)
