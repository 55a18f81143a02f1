"""From the arguments of `from_formula` to checked studies and a way to integrate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ..design.intake import Sampling, read_sample
from ..design.model_data import ModelData, build_data
from ..design.specification import Specification
from ..design.table import Table
from ..errors import SpecificationError
from ..estimators.choice import choose_integration
from ..estimators.options import Options


@dataclass(frozen=True)
class Plan:
    """What a model knows before it is fitted."""

    data: ModelData
    options: Options
    #: Whether the integration was left to the package, and sentences on the choice.
    automatic: bool
    notes: tuple[str, ...]
    settings: dict[str, str]


@dataclass(frozen=True)
class Recipe:
    """The arguments of `from_formula`, from which related models can be built."""

    table: Table
    spec: Specification
    sampling: Sampling
    family: Any
    mediator_family: Any
    integration: str | None
    sequential_link: str
    fused: bool = False

    def plan(self, targets: list[Any]) -> Plan:
        sample = read_sample(self.table, self.spec, targets, self.sampling)
        if self.fused:
            sample = sample.fused(self.spec.study)
        data = build_data(self.spec, sample, self.family, self.mediator_family)
        automatic = self.integration in (None, "auto")
        asked = (
            "regression" if automatic and self.sequential_link == "identity" else self.integration
        )
        integration, notes = choose_integration(data, asked)
        if self.sequential_link == "identity" and integration == "density":
            raise SpecificationError("sequential_link='identity' needs integration='regression'.")
        if integration == "density":
            data = replace(data, doubts=(*data.doubts, *self.spec.lacking_treatment()))
        design = {"Weights": self.sampling.weights, "Clusters": self.sampling.cluster}
        settings = {name: column for name, column in design.items() if column is not None}
        return Plan(
            data, Options(integration, self.sequential_link), automatic, tuple(notes), settings
        )
