"""The model that users build and fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ._types import Label, Seed
from .analysis.plan import Plan, Recipe
from .analysis.request import Request
from .analysis.run import Analysis, Outcome
from .comparison import Comparison
from .conventional import ConventionalResults, analyse_conventionally
from .design.formula import caller_namespace
from .design.intake import Sampling
from .design.populations import split_target
from .design.specification import specify
from .design.table import Table, is_frame
from .errors import SpecificationError, check_choice, listing, warn
from .estimators.methods import DOUBLY_ROBUST, METHODS
from .results import Results
from .targets import TargetResults


class MetaMediation:
    """Mediation effects from several studies, transported to one target population.

    Build it with `from_formula`. The model copies what it needs and never changes, so it can be
    fitted any number of times.
    """

    def __init__(self, recipe: Recipe, target: Any) -> None:
        self._recipe, self._target = recipe, target
        self._plan = recipe.plan([target])

    @classmethod
    def from_formula(
        cls,
        *,
        outcome: str,
        mediator: str,
        propensity: str,
        membership: str,
        data: Any,
        target: Any,
        mediator_missing: str | None = None,
        outcome_missing: str | None = None,
        propensity_given_mediator: str | None = None,
        membership_given_mediator: str | None = None,
        family: Any = None,
        mediator_family: Any = None,
        integration: str | None = None,
        sequential_link: str = "canonical",
        treated: Any = None,
        control: Any = None,
        weights: str | None = None,
        cluster: str | None = None,
        missing: str = "drop",
    ) -> MetaMediation:
        """Check the data against patsy formulas, whose left sides name the columns' roles.

        A formula whose right side names the study column is fitted once across studies; any
        other is fitted in each study.

        Parameters
        ----------
        outcome : str
            The outcome given the treatment, mediators and covariates (Q).
        mediator : str
            The mediator given the treatment and covariates (f). ``"m1 + m2 ~ ..."`` names
            several, which count as observed where all are.
        propensity : str
            The treatment given the covariates (π).
        membership : str
            The study given the covariates (U).
        data : DataFrame or dict
            A pandas or polars frame, or a dict from study label to frame.
        target : label or DataFrame
            A study in `data`, which needs only covariates, or a frame of covariates.
        mediator_missing, outcome_missing : str, optional
            One-sided formulas for being observed (ρ, ρ̃). The defaults are the right sides of
            `mediator` and of `outcome`.
        propensity_given_mediator, membership_given_mediator : str, optional
            One-sided formulas for regression integration (τ, V). The defaults add the mediators
            to the right sides of `propensity` and of `membership`.
        family : str or statsmodels family, optional
            ``"gaussian"``, ``"binomial"``, ``"poisson"`` or ``"gamma"``, each with its canonical
            link, or a family with any link. The default is binomial for an outcome with two
            values and Gaussian otherwise.
        mediator_family : str or statsmodels family, optional
            ``"binomial"``, ``"multinomial"`` or ``"gaussian"``. The default is binomial for two
            values, multinomial for text or categories, and Gaussian otherwise.
        integration : {"density", "regression"}, optional
            Whether to average over the mediator by its fitted distribution or by a further
            regression. The default is density wherever that is defined.
        sequential_link : {"canonical", "identity"}
            The link of that regression. The paper uses the identity.
        treated, control : optional
            The levels of the treatment to compare. One is needed unless the column is 0/1 or
            boolean, and both if it has more than two levels.
        weights, cluster : str, optional
            Columns of sampling weights, and of clusters within studies.
        missing : {"drop", "raise"}
            What to do with rows that lack a covariate, the study or, in a source, the
            treatment. The summary counts dropped rows by study.

        Raises
        ------
        SpecificationError
            If a formula or an option is invalid.
        DataError
            If the data cannot support the analysis.
        """
        check_choice("sequential_link", sequential_link, ("canonical", "identity"))
        formulas = {
            "outcome": outcome,
            "mediator": mediator,
            "propensity": propensity,
            "membership": membership,
            "mediator_missing": mediator_missing,
            "outcome_missing": outcome_missing,
            "propensity_given_mediator": propensity_given_mediator,
            "membership_given_mediator": membership_given_mediator,
        }
        table = Table.of(data)
        spec = specify(
            formulas, table.names, caller_namespace(), labelled=isinstance(data, Mapping)
        )
        if isinstance(target, Iterable) and not (is_frame(target) or isinstance(target, str)):
            raise SpecificationError(
                "target must be one study's label or one frame of covariates. For several, use "
                "fit_targets()."
            )
        if is_frame(target):
            table, target = table.with_target(target, "target", spec.study)
        sampling = Sampling(treated, control, weights, cluster, missing)
        model = cls(
            Recipe(table, spec, sampling, family, mediator_family, integration, sequential_link),
            target,
        )
        for doubt in model._plan.studies.doubts:
            warn(doubt)
        return model

    def fit(
        self,
        method: str = "tmle",
        *,
        cov_type: str | None = None,
        normalize: bool = True,
        fluctuation: str = "weighted",
        trim: float | None = None,
        learners: str | Mapping[str, Any] | None = None,
        folds: int = 5,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Results:
        """Estimate θ for every pairing of an outcome study and a mediator study.

        Parameters
        ----------
        method : {"tmle", "onestep", "gformula", "ipw", "ipw2"}
            The first two are doubly robust.
        cov_type : {"HC3", "sandwich", "eif", "bootstrap"}, optional
            The default, HC3, is the sandwich corrected for small studies, with t and F
            references. Both stay valid when a model is wrong. With learners the default is the
            variance of the efficient influence function.
        normalize : bool
            Whether the IPW estimators divide by the sum of their weights, or as in the paper by
            the target's size.
        fluctuation : {"weighted", "linear"}
            TMLE's update: a weighted shift on the link scale, or the paper's least squares.
        trim : float, optional
            The largest value that the weights Ω and W may take. Their typical value is the
            target's size over that of a study's arm.
        learners : "auto" or dict, optional
            scikit-learn estimators, or ``"auto"``, by the name of a formula, which then supplies
            the features. Under regression integration ``"mediator"`` is the regressor for b.
        folds : int
            Folds for cross-fitting the learners.
        n_boot : int
            Bootstrap resamples.
        rng : int or numpy.random.Generator, optional
            Seeds the folds, the learners and the bootstrap, whatever `n_jobs` is.
        n_jobs : int, optional
            joblib workers for the learners and the bootstrap; -1 uses all cores.
        progress : bool
            Whether long work shows a progress bar.

        Warns
        -----
        PositivityWarning
            If a few rows carry the weights.
        """
        request = Request(
            (method,),
            cov_type,
            normalize,
            fluctuation,
            trim,
            learners,
            folds,
            n_boot,
            rng,
            n_jobs,
            progress,
        )
        return _results(Analysis(self._plan, request).run()[method])

    def compare(self, methods: Iterable[str] | None = None, **options: Any) -> Comparison:
        """Fit several estimators on the same nuisance models.

        Parameters
        ----------
        methods : list of str, optional
            The default is all five, or the doubly robust two with learners or ``cov_type="eif"``.
        **options
            As in `fit`.
        """
        if methods is None:
            robust_only = options.get("learners") or options.get("cov_type") == "eif"
            methods = DOUBLY_ROBUST if robust_only else METHODS
        chosen = (methods,) if isinstance(methods, str) else tuple(dict.fromkeys(methods))
        outcomes = Analysis(self._plan, Request.of(chosen, options)).run()
        return Comparison({method: _results(outcome) for method, outcome in outcomes.items()})

    def fit_subgroups(self, by: str, method: str = "tmle", **options: Any) -> TargetResults:
        """Estimate the effects in subgroups of the target, with their joint covariance.

        Parameters
        ----------
        by : str
            A column, which only the target needs, or an expression such as ``"age > 50"``.
        method, **options
            As in `fit`.
        """
        studies = split_target(self._plan.studies, self._recipe.table, by, caller_namespace())
        plan = replace(self._plan, studies=studies)
        labels = [target.label for target in studies.sample.targets]
        titles = [
            f"{self._plan.studies.sample.targets[0].label}, {by} = {label}" for label in labels
        ]
        return _fit_jointly(plan, labels, titles, Request.of((method,), options))

    def fit_targets(
        self, targets: Mapping[Label, Any] | Iterable[Label], method: str = "tmle", **options: Any
    ) -> TargetResults:
        """Estimate the effects in several targets, with their joint covariance.

        Parameters
        ----------
        targets : list or dict
            Study labels, or a dict from a name to a study label or a frame of covariates.
            Separate frames are taken to be independent samples.
        method, **options
            As in `fit`.
        """
        if isinstance(targets, str) or is_frame(targets):
            raise SpecificationError(
                "targets must be a list of study labels, or a dict of labels or frames."
            )
        named = dict(targets) if isinstance(targets, Mapping) else {_label(x): x for x in targets}
        if len(named) < 2:
            raise SpecificationError("fit_targets needs two targets or more. For one, use fit().")
        table, labels = self._recipe.table, []
        for name, target in named.items():
            if is_frame(target):
                table, target = table.with_target(target, name, self._recipe.spec.study)
            labels.append(target)
        # The model's own target stays among the rows, whether or not it is asked for.
        plan = replace(self._recipe, table=table).plan([*labels, self._target])
        sample = replace(plan.studies.sample, targets=plan.studies.sample.targets[:-1])
        plan = replace(plan, studies=replace(plan.studies, sample=sample))
        return _fit_jointly(
            plan, list(named), list(map(str, named)), Request.of((method,), options)
        )

    def conventional(self, method: str = "tmle", **options: Any) -> ConventionalResults:
        """Set three conventional meta-analyses of the indirect effect beside the transported one.

        They pool each study's own indirect effect, its path coefficients, or its correlations.

        Parameters
        ----------
        method, **options
            As in `fit`, for the transported estimate and for each study's own effect.
        """
        return analyse_conventionally(self._plan, Request.of((method,), options))

    def fused(self) -> MetaMediation:
        """The same model with all sources merged into one study, for studies that are alike."""
        return MetaMediation(replace(self._recipe, fused=True), self._target)

    def __repr__(self) -> str:
        spec, sample = self._recipe.spec, self._plan.studies.sample
        return (
            f"<MetaMediation of {spec.treatment} on {spec.outcome.name} through "
            f"{' and '.join(spec.mediators)}: {sample.name(list(range(sample.n_sources)))}; "
            f"target {listing([sample.targets[0].label])}>"
        )


def _label(target: Any) -> Any:
    if is_frame(target):
        raise SpecificationError(
            "A target given as a frame needs a name: pass targets={'name': frame, ...}."
        )
    return target


def _results(outcome: Outcome) -> Results:
    return Results(outcome.thetas[0], outcome.covariance, outcome.records[0], outcome.fitted[0])


def _fit_jointly(
    plan: Plan, labels: list[Label], titles: list[str], request: Request
) -> TargetResults:
    (outcome,) = Analysis(plan, request).run().values()
    records = [
        replace(record, target=title) for record, title in zip(outcome.records, titles, strict=True)
    ]
    return TargetResults(
        dict(zip(labels, outcome.thetas, strict=True)),
        outcome.covariance,
        dict(zip(labels, records, strict=True)),
        dict(zip(labels, outcome.fitted, strict=True)),
    )
