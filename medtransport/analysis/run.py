"""One run of the pipeline: from checked studies to θ, its covariance and its record."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._parallel import Workers
from .._types import Array
from ..covariance import DENSE_SIZE, Covariance
from ..design.limits import check_memory
from ..equations.steps import differentiate
from ..errors import DataError, PositivityWarning, SpecificationError, listing, warn
from ..estimators import overlap
from ..estimators.choice import is_continuous, untransported
from ..estimators.methods import METHODS, WEIGHTS_USED, Estimate, augmented
from ..estimators.options import Options
from ..estimators.transport import Transport
from ..inference.bootstrap import bootstrap
from ..inference.sandwich import sandwich
from ..nuisance.folds import Learning, assign_folds
from ..nuisance.learner import PLAIN
from ..nuisance.models import Nuisance
from ..record import Record
from .fitted import Fitted
from .plan import Plan
from .recording import describe_fit, describe_learners
from .request import Request

_AT_LIMIT = 1e-8


@dataclass(frozen=True)
class Outcome:
    """One method's results, with an entry for each target, and their joint covariance."""

    thetas: list[Array]
    records: list[Record]
    fitted: list[Fitted]
    covariance: Covariance


class Analysis:
    """Runs several methods on shared nuisance fits."""

    def __init__(self, plan: Plan, request: Request) -> None:
        self.plan, self.request, self.studies = plan, request, plan.studies
        self.notes = [*plan.studies.notes, *plan.studies.doubts, *plan.notes]
        self.options = self._options()
        self._check_size()
        if self.options.integration == "regression" and (doubt := untransported(self.studies)):
            warn(doubt)
            self.notes.append(doubt)
        self.rng = np.random.default_rng(request.rng)
        self.workers = Workers(request.n_jobs, request.progress)
        self.learning = self._learning()
        targets = self.studies.sample.targets
        shared = Nuisance(self.studies, targets[0], self.learning)
        self.transports = [Transport(shared.retargeted(t), self.options) for t in targets]
        self._spreads: dict[tuple[int, str], list[overlap.Spread]] = {}

    def run(self) -> dict[str, Outcome]:
        request, methods = self.request, self.request.methods
        # Overflow shows up as an estimate that is not finite, which is refused by name.
        with np.errstate(all="ignore"):
            outcomes = {method: self._run(method) for method in methods}
        if request.covariance == "bootstrap":
            covariances, notes, doubts = bootstrap(
                self.studies,
                self.options,
                self.learning,
                methods,
                request.n_boot,
                self.rng,
                self.workers,
            )
            for doubt in doubts:
                warn(doubt)
            for method, outcome in outcomes.items():
                records = [replace(r, notes=(*r.notes, *notes, *doubts)) for r in outcome.records]
                outcomes[method] = replace(outcome, records=records, covariance=covariances[method])
        symbols = "".join(WEIGHTS_USED[method] for method in methods)
        messages = (
            overlap.positivity_message(t, self._weights(t, symbols)) for t in self.transports
        )
        if message := next(filter(None, messages), None):
            warn(message, PositivityWarning)
        for t in self.transports:
            t.grid.forget()
        return outcomes

    def _run(self, method: str) -> Outcome:
        thetas, ledgers, records = [], [], []
        for t in self.transports:
            t.at_limit = False
            estimate = METHODS[method](t)
            thetas.append(self._checked(estimate, t))
            if self.request.covariance in ("HC3", "sandwich"):
                ledgers.append(differentiate(estimate.theta))
            elif self.request.covariance == "eif" and estimate.final:
                ledgers.append(differentiate(augmented(t, *estimate.final), nuisance_fixed=True))
            records.append(self._record(method, t))
        covariance = (
            sandwich(self.studies.sample, ledgers, self.request.covariance == "HC3")
            if ledgers
            else Covariance(0)
        )
        if not np.isfinite(covariance.variances()).all():
            raise DataError(
                "The covariance is not finite, because some weights or predictions are extreme. "
                "Simplify the formulas, or cap the weights with trim=."
            )
        fitted = [
            Fitted(t.nuisance, self.options, self.request.covariance) for t in self.transports
        ]
        return Outcome(thetas, records, fitted, covariance)

    def _checked(self, estimate: Estimate, t: Transport) -> Array:
        theta, sample = estimate.theta.value[..., 0], self.studies.sample
        if not np.isfinite(theta).all():
            k, p = np.argwhere(~np.isfinite(theta))[0, :2]
            raise DataError(
                f"The outcome model of {sample.name([sample.outcome_studies[k]])} with the "
                "mediator "
                f"of {sample.name([p])} gives no finite estimate. They may not overlap with each "
                "other or with the target; simplify the formulas, or cap the weights with trim=."
            )
        if t.at_limit:
            # The last digits only say where the solver stopped, and must not become a ratio.
            whole = np.clip(np.round(theta), 0, 1)
            return np.where(np.abs(theta - whole) < _AT_LIMIT, whole, theta)
        return theta

    def _options(self) -> Options:
        request, integration = self.request, self.plan.options.integration
        flexible = {"outcome", "mediator"} & set(request.by_model)
        if self.plan.automatic and integration == "density":
            if request.fluctuation == "linear":
                integration, reason = "regression", "the linear fluctuation is defined for it"
            elif flexible and is_continuous(self.studies):
                integration, reason = (
                    "regression",
                    "learners make no assumption about a continuous mediator's density",
                )
            if integration == "regression":
                self.notes.append(f"Regression integration was chosen because {reason}.")
        if request.fluctuation == "linear" and integration == "density":
            raise SpecificationError(
                "fluctuation='linear' needs integration='regression' in from_formula."
            )
        trim = None if request.trim is None else float(request.trim)
        return replace(
            self.plan.options,
            integration=integration,
            normalize=request.normalize,
            fluctuation=request.fluctuation,
            trim=trim,
        )

    def _learning(self) -> Learning | None:
        learners, folds = self.request.by_model, self.request.folds
        if not learners:
            return None
        if self.options.integration == "regression" and "outcome" in learners:
            # b must be cross-fitted along with Q, or each row's own Q would reach its b.
            learners.setdefault("mediator", PLAIN)
        fold = assign_folds(self.studies.sample, folds, self.rng)
        return Learning(learners, fold, folds, int(self.rng.integers(2**63)), self.workers)

    def _check_size(self) -> None:
        sample = self.studies.sample
        k, p = len(sample.outcome_studies), sample.n_sources
        size = 4 * k * p * len(sample.targets)
        if size > DENSE_SIZE:
            hosts = {target.host for target in sample.targets}
            rows = sum(int((sample.study == host).sum()) for host in hosts)
            shared = p * len(self.studies.designs["membership"].names)
            lines = (
                self.request.n_boot if self.request.covariance == "bootstrap" else rows + 4 * shared
            )
            width = 4 * (k + p)
            blocks = width * np.minimum(np.bincount(sample.study), width).sum()
            check_memory(
                size * lines + blocks,
                f"The covariance of {k} outcome studies by {p} mediator studies, with {rows:,} "
                "target rows,",
                "Use fewer studies, or a random sample of the target.",
            )

    def _weights(self, t: Transport, symbols: str) -> list[overlap.Spread]:
        found = []
        for symbol in dict.fromkeys(symbols):
            if (id(t), symbol) not in self._spreads:
                self._spreads[id(t), symbol] = overlap.spreads(t, symbol)
            found += self._spreads[id(t), symbol]
        return found

    def _record(self, method: str, t: Transport) -> Record:
        studies, request = self.studies, self.request
        spreads = self._weights(t, WEIGHTS_USED[method])
        notes = [*self.notes, *t.nuisance.notes, overlap.positivity_message(t, spreads)]
        settings = dict(self.plan.settings)
        if request.trim is not None:
            notes.append(overlap.trimming_note(t, spreads))
        if method.startswith("ipw") and not request.normalize:
            settings["Normalized"] = "no"
        if method == "tmle" and request.fluctuation == "linear":
            settings["Fluctuation"] = "linear"
        if self.options.integration == "regression" and self.options.sequential_link == "identity":
            settings["Link for b"] = "identity"
        if self.learning is not None:
            used = {*t.nuisance.used, "mediator"}
            settings["Learners"] = describe_learners(
                {n: x for n, x in self.learning.learners.items() if n in used}
            )
            settings["Folds"] = str(request.folds)
            if isinstance(request.learners, dict) and (
                idle := sorted(set(request.learners) - used)
            ):
                notes.append(
                    f"The learners for {listing(idle)} were not needed under "
                    f"{self.options.integration} integration."
                )
        return describe_fit(
            studies,
            t.nuisance.target,
            method,
            request.covariance,
            self.options.integration,
            settings,
            filter(None, notes),
        )
