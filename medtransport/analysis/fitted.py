"""The part of a result that needs individual rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .._types import Label
from ..design.specification import MODELS
from ..diagnostics import Diagnostics
from ..errors import suggestion
from ..estimators.options import Options
from ..estimators.transport import Transport
from ..nuisance.models import Nuisance
from ..report.nuisance import present


@dataclass(frozen=True)
class Fitted:
    """The nuisance fits behind a result."""

    models: Nuisance
    options: Options
    cov_type: str

    @property
    def nuisance(self) -> Mapping[str, Any]:
        return _Models(self.models, self.cov_type == "HC3")

    def diagnostics(self) -> Diagnostics:
        # A copy, so that models fitted for the diagnostics alone do not join the result's.
        return Diagnostics(Transport(self.models.retargeted(self.models.target), self.options))


class _Models(Mapping[str, Any]):
    """Fitted models by name and then by study, dressed for the user only when asked for."""

    def __init__(self, nuisance: Nuisance, left_out: bool) -> None:
        self._left_out = left_out
        self._used = {
            name: model for name, model in nuisance.used.items() if model or name in MODELS
        }

    def __getitem__(self, name: str) -> Mapping[Label, Any]:
        if name not in self._used:
            raise KeyError(f"This fit has no {name!r} model. {suggestion(name, self._used)}")
        model = self._used[name]
        return {} if model is None else present(model, self._left_out)

    def __iter__(self) -> Iterator[str]:
        return iter(self._used)

    def __len__(self) -> int:
        return len(self._used)

    def __repr__(self) -> str:
        return f"Nuisance models: {', '.join(self._used)}"
