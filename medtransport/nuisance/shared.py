"""What a study shares, and what must hold of it wherever it came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .._types import Array
from ..design.families import describe
from ..errors import DataError, SpecificationError, listing

MULTINOMIAL = "multinomial"
# A file chooses from these by name, so that it can never supply code.
_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inversegaussian": families.InverseGaussian,
    "tweedie": families.Tweedie,
    # Only the mean is used once a model is fitted, so the dispersion is arbitrary.
    "negativebinomial": lambda link: families.NegativeBinomial(link, alpha=1.0),
}
_LINKS = {
    link.__name__.lower(): link
    for link in (
        links.Identity, links.Logit, links.Probit, links.CLogLog, links.LogLog, links.Cauchy,
        links.Log, links.LogC, links.Sqrt, links.InversePower, links.InverseSquared,
    )
}  # fmt: skip
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class SharedModel:
    """One fitted regression."""

    #: The left side of its formula; None for a published table, which does not say.
    response: str | None
    family: str
    link: str
    columns: tuple[str, ...]
    #: ``[equation, column]``. A multinomial has an equation for each class but the first.
    coef: Array
    #: The values of a discrete response, in the order in which they are coded.
    classes: tuple[Any, ...] = ()
    #: The residual variance of a Gaussian mediator.
    variance: float | None = None
    #: The levels of each categorical term.
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    #: For each column that could not be estimated, a combination of columns that was always zero.
    aliased: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def description(self) -> str:
        return f"{self.family} ({self.link})"

    @property
    def equations(self) -> list[str]:
        """What to append to the model's role to name each of its equations."""
        return [f"={label}" for label in self.classes[1:]] if self.family == MULTINOMIAL else [""]

    def build_family(self) -> Any:
        """The statsmodels family, or None for a multinomial."""
        if (self.family, self.link) == (MULTINOMIAL, "logit"):
            return None
        try:
            return _FAMILIES[self.family](_LINKS[self.link]())
        except (KeyError, ValueError):
            raise DataError(f"The family {self.description!r} is unknown.") from None

    def parameters(self, role: str) -> dict[tuple[str, str], float]:
        """The estimates by equation and term, in the order of the covariance."""
        named = {
            (role + equation, column): float(value)
            for equation, values in zip(self.equations, self.coef, strict=True)
            for column, value in zip(self.columns, values, strict=True)
        }
        if self.variance is not None:
            named[f"{role} residual", "variance"] = self.variance
        return named


@dataclass(frozen=True)
class Counts:
    """The fields of `StudyCounts` that a study knows by itself."""

    rows: int
    mediator_rows: int
    outcome_rows: int
    dropped: int = 0
    clusters: int | None = None


@dataclass(frozen=True)
class Definition:
    """What a term takes from the caller's code, in a form that can be compared but not run."""

    constants: dict[str, str]
    #: Checksums of the term's values at fixed inputs, by the levels of any text columns.
    checksums: dict[str, float]


@dataclass(frozen=True, eq=False)
class SharedStudy:
    """A study's models, with the joint covariance of their `parameters`."""

    mediator: SharedModel
    outcome: SharedModel | None
    covariance: Array
    #: The treatment column; None for a published table.
    treatment: str | None
    treated: Any
    control: Any
    counts: Counts
    definitions: dict[str, Definition] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for role, model in self.models.items():
            _check_model(role, model)
        check_covariance(self.covariance, len(self.parameters), "The covariance")
        if self.treated == self.control:
            raise DataError(f"The treated and the control level are both {self.treated!r}.")
        n = self.counts
        if not (
            n.rows >= n.mediator_rows >= max(n.outcome_rows, 2)
            and min(n.outcome_rows, n.dropped, n.clusters or 0) >= 0
            and bool(n.outcome_rows) == (self.outcome is not None)
        ):
            raise DataError(
                f"The counts are impossible for these models: {n.rows} rows, {n.mediator_rows} "
                f"with the mediator, and {n.outcome_rows} with the outcome as well."
            )

    @property
    def models(self) -> dict[str, SharedModel]:
        return {"mediator": self.mediator} | ({"outcome": self.outcome} if self.outcome else {})

    @property
    def parameters(self) -> dict[tuple[str, str], float]:
        return {k: v for role, m in self.models.items() for k, v in m.parameters(role).items()}


def name_family(family: Any) -> tuple[str, str]:
    """The names under which a family and its link are shared."""
    if family is None:
        return MULTINOMIAL, "logit"
    name, link = (type(part).__name__.lower() for part in (family, family.link))
    stock = all(type(part).__module__.startswith("statsmodels.") for part in (family, family.link))
    if not (stock and name in _FAMILIES and link in _LINKS):
        raise SpecificationError(
            f"The family {describe(family)} cannot be shared by name. Use a statsmodels family "
            f"with one of the links {listing(_LINKS, 12)}."
        )
    return name, link


def check_covariance(matrix: Array, size: int, what: str) -> None:
    """Refuse a matrix that cannot be the covariance of `size` estimates."""
    if matrix.shape != (size, size):
        raise DataError(f"{what} has shape {matrix.shape}, but there are {size} parameters.")
    if not np.isfinite(matrix).all():
        raise DataError(f"{what} holds a value that is missing or infinite.")
    # On the scale of correlations, so that the units of one covariate cannot hide a fault.
    se = np.sqrt(np.abs(np.diag(matrix)))
    se[se == 0] = 1
    with np.errstate(over="ignore"):
        scaled = np.clip(matrix / se / se[:, None], -2, 2)
    if np.abs(scaled - scaled.T).max() > _ROUNDING:
        raise DataError(f"{what} is not symmetric. Fill in both triangles alike.")
    if np.linalg.eigvalsh(scaled)[0] < -_ROUNDING * size:
        raise DataError(
            f"{what} is not positive semi-definite. Look for a typing error, or get more digits."
        )


def _check_model(role: str, model: SharedModel) -> None:
    model.build_family()
    classes = len(model.classes)
    if role == "mediator":
        allowed = {"gaussian": classes == 0, "binomial": classes == 2, MULTINOMIAL: classes >= 2}
    else:
        allowed = dict.fromkeys(_FAMILIES, classes in (0, 2))
    distinct = min(len(set(model.classes)), len(set(map(str, model.classes))))
    if not allowed.get(model.family) or distinct < classes:
        raise DataError(
            f"The {role} cannot be {model.description} with the levels {list(model.classes)}."
        )
    if not 0 < len(set(model.columns)) == len(model.columns):
        raise DataError(f"The {role} model needs coefficients, each with a name of its own.")
    if model.coef.shape != (len(model.equations), len(model.columns)):
        raise DataError(f"The {role} model needs {len(model.equations)} set(s) of coefficients.")
    if not np.isfinite(model.coef).all():
        raise DataError(f"The {role} model has a coefficient that is missing or infinite.")
    if (role, model.family) == ("mediator", "gaussian"):
        if model.variance is None or not 0 < model.variance < np.inf:
            raise DataError("A Gaussian mediator needs a positive residual variance.")
    elif model.variance is not None:
        raise DataError(f"A {model.family} {role} takes no residual variance.")
    for name, zero in model.aliased.items():
        if not zero.get(name) or set(zero) - set(model.columns):
            raise DataError(f"The {role} model's entry on the aliased {name!r} is incomplete.")
    for name, levels in model.levels.items():
        if not 0 < len(set(levels)) == len(levels):
            raise DataError(f"The levels of {name} in the {role} model are absent or repeated.")
