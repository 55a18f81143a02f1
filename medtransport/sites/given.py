"""At the centre: nuisance models whose coefficients are given instead of fitted."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..design.model_data import ModelData
from ..equations.blocks import Block, Side
from ..equations.newton import Basis
from ..equations.steps import Step
from ..equations.tracked import Ledger, Tracked, linear
from ..inference.covariance import Covariance
from ..inference.sandwich import sandwich
from ..nuisance.fit import Fit
from ..nuisance.mediator import Discrete, Distribution, Normal
from ..nuisance.models import Nuisance
from ..nuisance.parametric import Parametric
from ..nuisance.setups import ModelSetup, Predictor
from ..nuisance.shared import SharedStudy
from .agreement import Sites, absent_columns

_VARIANCE = "mediator variance"


class GivenModels(Nuisance):
    """The sites' outcome and mediator models, as the estimators expect them."""

    def __init__(self, data: ModelData, sites: Sites) -> None:
        super().__init__(data, data.sample.targets[0])
        self.sites = [sites[label] for label in data.sample.labels[: len(sites)]]

    def _fit(self, setup: ModelSetup) -> Parametric:
        return _GivenRegression(setup, self.sites)

    @cached_property
    def mediator(self) -> Distribution:
        model, response = self["mediator"], self.data.mediator
        if response is not None and response.support is not None:
            return Discrete(model, response)
        return _GivenNormal(model, np.array([site.mediator.variance for site in self.sites]))

    def covariance(self, ledger: Ledger) -> Covariance:
        """The target's sampling variance, plus J C J′ for each study's coefficients."""
        over_rows = Ledger(ledger.shape)
        over_rows.entries = {k: v for k, v in ledger.entries.items() if isinstance(k, Step)}
        covariance = sandwich(self.data.sample, [over_rows])
        for study, site in enumerate(self.sites):
            parts = [sparse.csr_array(part) for part in self._derivatives(ledger, study)]
            jacobian = sparse.hstack(parts, format="csr")
            touched = np.flatnonzero(np.diff(jacobian.indptr))
            block = jacobian[touched].toarray()
            covariance.add_block(touched, block @ site.covariance @ block.T)
        return covariance

    def _derivatives(self, ledger: Ledger, study: int) -> Iterator[Array]:
        """``[cell, parameter]`` for a study's parameters, in the order of its covariance."""
        outcome_studies = list(self.data.sample.outcome_studies)
        for role, model in self.sites[study].models.items():
            side = Side.OUTCOME if role == "outcome" else Side.MEDIATOR
            position = outcome_studies.index(study) if role == "outcome" else study
            own = np.indices(ledger.shape)[side.value].reshape(-1, 1) == position
            columns = [self.data.designs[role].names.index(name) for name in model.columns]
            for equation in range(len(model.coef)):
                yield own * ledger.entries[self[role], side, equation][..., columns].reshape(
                    len(own), -1
                )
            if model.variance is not None:
                yield own * ledger.entries[_VARIANCE].reshape(-1, 1)


class _GivenRegression(Parametric):
    """Each site's coefficients, placed by name in the centre's design."""

    def __init__(self, setup: ModelSetup, sites: list[SharedStudy]) -> None:
        self._sites = sites
        super().__init__(setup)

    def _fit(self, group: list[int], rows: Array) -> Fit:
        setup, (study,) = self.setup, group
        model, names = self._sites[study].models[setup.name], setup.design.names
        absent = absent_columns(setup.data.sample.labels[study], model, setup.design)
        coef = np.zeros((len(model.coef), len(names)))
        coef[:, [names.index(name) for name in model.columns]] = model.coef
        zeros = model.aliased | {name: {name: 1.0} for name in absent}
        null = np.array([[zero.get(name, 0.0) for zero in zeros.values()] for name in names])
        # A fit with no rows has no scores; its basis only says what is aliased.
        nothing = np.empty((0, 0))
        basis = Basis(nothing, [names.index(name) for name in zeros], null, np.zeros(len(names)))
        return Fit(coef, basis, nothing, nothing)


class _GivenNormal(Normal):
    """A Gaussian mediator with each site's residual variance."""

    def __init__(self, model: Predictor, variances: Array) -> None:
        self.model, self._variances = model, variances

    def _variance(self, block: Block, side: Side) -> Tracked:
        ones = np.ones((1, len(block.rows)))
        return linear(_VARIANCE, block.cells, self._variances[block.studies(side)], ones)
