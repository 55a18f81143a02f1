"""From the user's rows to a `Sample`: who plays which role, and who is left out and why."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array, Label
from ..errors import DataError, SpecificationError, check_choice, listing, suggestion
from .columns import Column, look_alikes, plain, sort_levels
from .contrast import choose_arms
from .limits import MAX_STUDIES
from .sample import Sample, Target
from .specification import Specification
from .studies import Studies
from .table import Table


@dataclass(frozen=True)
class Sampling:
    """The arguments that say how to read the rows."""

    treated: Any = None
    control: Any = None
    weights: str | None = None
    cluster: str | None = None
    missing: str = "drop"


def read_sample(
    table: Table, spec: Specification, targets: Sequence[Any], sampling: Sampling
) -> Sample:
    """Check the rows, assign roles and sort. `targets` are labels of studies in the table."""
    return _Intake(table, spec, sampling).sample(targets)


def read_target(table: Table, spec: Specification, studies: Studies, sampling: Sampling) -> Sample:
    """Check rows that all belong to the last of some studies, whose sources have none here."""
    return _Intake(table, spec, sampling).target(studies)


class _Intake:
    """The state of one reading. Arrays run over all of the table's rows."""

    def __init__(self, table: Table, spec: Specification, sampling: Sampling) -> None:
        check_choice("missing", sampling.missing, ("drop", "raise"))
        for argument, name in (("weights", sampling.weights), ("cluster", sampling.cluster)):
            if name is not None and not isinstance(name, str):
                raise SpecificationError(f"{argument}= takes the name of a column, not its values.")
            if name is not None and name not in table.names:
                raise SpecificationError(
                    f"{argument}={name!r} is not a column of the data. "
                    + suggestion(name, table.names)
                )
        self.table, self.spec, self.sampling = table, spec, sampling
        self.notes: list[str] = []
        self.order: tuple[Label, ...] = ()
        self.columns = {name: table.column(name) for name in spec.covariates()}
        for name in (*spec.outcome.columns, *spec.mediators, spec.treatment):
            if name not in self.columns:
                column = table.column(name, sources_only=True)
                self.columns[name] = column.as_numbers() if column.is_boolean else column
        self.has_mediator = self._all_present(spec.mediators)

    def sample(self, targets: Sequence[Any]) -> Sample:
        self._number_studies(self.table.studies(self.spec.study), targets)
        weight, cluster = self._screen()
        arm, pair = self._arms()
        sample = self._assemble(weight, cluster, arm, pair)
        _check_arms(sample, self.spec, pair)
        return sample

    def target(self, studies: Studies) -> Sample:
        self.labels, self.n_sources = studies.labels, studies.n_sources
        self.study, self.targets = np.full(len(self.has_mediator), self.n_sources), [self.n_sources]
        self._check_labels(self.labels, self.labels[:-1])
        sample = self._assemble(*self._screen(), np.full(len(self.study), -1), (0, 1))
        return replace(sample, outcome_studies=studies.outcome_studies)

    def _screen(self) -> tuple[Array, Array | None]:
        """Drop or refuse the rows that cannot be used, and give the weights and the clusters."""
        self.kept: Array = self.study >= 0
        self.in_source = self.kept & (self.study < self.n_sources)
        self._drop_incomplete()
        weight, cluster = self._weights(), self._clusters()
        self._drop(weight == 0, "with a weight of 0")
        for name, column in self.columns.items():
            self._refuse(
                np.isinf(column.values),
                f"Column {name!r} is infinite",
                "Correct them or set them to NaN.",
            )
        return weight, cluster

    def _assemble(
        self, weight: Array, cluster: Array | None, arm: Array, pair: tuple[Any, Any]
    ) -> Sample:
        spec = self.spec
        keys = (self.study,) if cluster is None else (cluster, self.study)
        order = np.lexsort(keys)
        rows = order[self.kept[order]]
        study, arm = self.study[rows], arm[rows]
        has_mediator = self.has_mediator[rows] & (arm >= 0)
        with_outcome = self._all_present(spec.outcome.columns)[rows] & (arm >= 0)
        has_outcome = with_outcome & has_mediator
        # Values that the analysis does not use must not shape levels and knots either.
        used = {spec.treatment: arm >= 0} | dict.fromkeys(spec.mediators, has_mediator)
        used |= dict.fromkeys(spec.roles["outcome"], has_outcome)
        columns = {name: c.take(rows, used.get(name)) for name, c in self.columns.items()}
        sources = self.labels[: self.n_sources]
        columns[spec.study] = Column(spec.study, np.where(arm >= 0, study, np.nan), sources)
        levels = columns[spec.treatment].levels
        size = len(self.labels)
        design = {"weights": self.sampling.weights, "clusters": self.sampling.cluster}
        return Sample(
            labels=self.labels,
            n_sources=self.n_sources,
            outcome_studies=np.unique(study[has_outcome]),
            study=study,
            arm=arm,
            has_mediator=has_mediator,
            has_outcome=has_outcome,
            weight=weight[rows],
            cluster=None if cluster is None else _number_runs(study, cluster[rows]),
            columns=columns,
            arm_values=np.array(pair if levels is None else [levels.index(x) for x in pair], float),
            targets=tuple(Target(self.labels[t], t, study == t) for t in self.targets),
            origin=rows,
            dropped=np.bincount(self.study[(self.study >= 0) & ~self.kept], minlength=size),
            unused_outcomes=np.bincount(study[with_outcome & ~has_mediator], minlength=size),
            design={role: name for role, name in design.items() if name is not None},
            notes=tuple(self.notes),
            unused_outcome_columns={
                name: self.columns[name].take(rows, arm >= 0) for name in spec.roles["outcome"]
            },
            order=self.order,
        )

    def _number_studies(self, column: Column, targets: Sequence[Any]) -> None:
        column = column.take(np.arange(len(column.values)))
        found = [x if isinstance(x, str | int) else str(x) for x in column.levels or ()]

        codes = np.nan_to_num(column.values, nan=-1).astype(int)
        with_mediator = {found[code] for code in np.unique(codes[self.has_mediator]) if code >= 0}
        self._check_labels(found, with_mediator, len(targets))
        wanted = [_find_target(target, found) for target in targets]
        if idle := [x for x in found if x not in with_mediator and x not in wanted]:
            raise DataError(
                f"The mediator {listing(self.spec.mediators)} is never observed in study "
                f"{listing(idle)}, which can therefore be no source. Remove those rows, or make "
                "it the target."
            )
        if not with_mediator:
            raise DataError(f"The mediator {listing(self.spec.mediators)} is never observed.")
        ordered = sort_levels(with_mediator) + [
            x for x in dict.fromkeys(wanted) if x not in with_mediator
        ]
        self.n_sources = len(with_mediator)
        self.study = np.array([ordered.index(label) for label in found] + [-1])[codes]
        self.targets = [ordered.index(label) for label in wanted]
        self.labels = tuple(ordered)
        self.order = tuple(x for x in self.table.categories(self.spec.study) if x in with_mediator)

    def _check_labels(
        self, found: Collection[Label], sources: Collection[Label], n_targets: int = 1
    ) -> None:
        name = self.spec.study
        if len(found) > MAX_STUDIES + n_targets:
            raise DataError(
                f"The study column {name!r} has {len(found):,} distinct values; the limit "
                f"is {MAX_STUDIES} studies. The left side of membership must name the study, "
                "not the person or the site."
            )
        if twins := look_alikes(found):
            raise DataError(
                f"The study labels {listing(twins)} in {name!r} differ only in case, spaces, "
                "encoding or type. Spell them alike if they are one study, and rename one if "
                "they are two."
            )
        if len({type(label) for label in sources}) > 1:
            raise DataError(
                f"The study column {name!r} mixes numbers and text ({listing(found)}). "
                "Convert it with astype(str)."
            )

    def _drop_incomplete(self) -> None:
        if unplaced := int((~self.kept).sum()):
            if self.sampling.missing == "raise":
                raise DataError(
                    f"The study column {self.spec.study!r} is missing in {unplaced:,} rows. "
                    "Fill it in, or pass missing='drop'."
                )
            self.notes.append(f"Dropped {_rows(unplaced)} with no {self.spec.study!r}.")
        everywhere = self.spec.target_covariates
        lacking = {}
        for name in (*self.spec.covariates(), self.spec.treatment):
            present = self.columns[name].present
            needed = self.kept if name in everywhere else self.in_source
            if len(never := np.setdiff1d(self._studies(needed), self._studies(needed & present))):
                raise DataError(
                    f"Column {name!r} was never measured in study "
                    f"{listing(self.labels[s] for s in never)}. {self._remedy(name, never)}"
                )
            if (absent := needed & ~present).any():
                lacking[name] = absent
                if self.sampling.missing == "raise":
                    self._refuse(
                        absent, f"Column {name!r} is missing", "Impute it, or pass missing='drop'."
                    )
        if lacking:
            incomplete = np.logical_or.reduce(list(lacking.values()))
            self._drop(incomplete, f"lacking {listing(lacking, 12).replace(', ', ' or ')}")

    def _remedy(self, name: str, studies: Array) -> str:
        """What to do about a column that some studies lack altogether."""
        if not np.isin(studies, self.targets).any():
            other = (
                "" if name == self.spec.treatment else ", or remove the column from the formulas"
            )
            return f"Remove that study{other}."
        if name == self.spec.treatment:
            return "Its mediator makes the target a source; pass its covariates alone, as a frame."
        return "That is the target: add the column to it, or remove the column from the formulas."

    def _weights(self) -> Array:
        name = self.sampling.weights
        if name is None:
            return np.ones(len(self.study))
        column = self.table.column(name).as_numbers()
        if column.levels is not None:
            column.refuse_numbers_as_text()
            raise DataError(f"The weights {name!r} hold labels. Convert them to numbers.")
        weight = np.where(
            self._unrecorded(name, column.present, "a weight of 1"), 1.0, column.values
        )
        problem = f"The weights {name!r} are missing, negative or infinite"
        self._refuse(~(np.isfinite(weight) & (weight >= 0)), problem, "Correct or remove them.")
        return weight

    def _clusters(self) -> Array | None:
        name = self.sampling.cluster
        if name is None:
            return None
        cluster = self.table.identifiers(name)
        alone = self._unrecorded(name, cluster >= 0, "a cluster of its own")
        self._refuse(
            (cluster < 0) & ~alone, f"The cluster {name!r} is missing", "Fill it in or remove them."
        )
        named = self.kept & ~alone
        pairs = np.unique(cluster[named] * len(self.labels) + self.study[named])
        if len(pairs) > len(np.unique(cluster[named])):
            self.notes.append(
                f"Some values of {name!r} occur in several studies. Clusters are taken to be "
                "nested in studies, so those count as different clusters."
            )
        return np.where(alone, np.arange(len(cluster)), cluster)

    def _unrecorded(self, name: str, present: Array, default: str) -> Array:
        """The rows of targets that are no source and lack a design column altogether."""
        bare = [
            t
            for t in set(self.targets)
            if t >= self.n_sources and not present[self.study == t].any()
        ]
        self.notes += [
            f"The target {listing([self.labels[t]])} has no {name!r}, so each of its rows has "
            f"{default}."
            for t in bare
        ]
        return np.isin(self.study, bare)

    def _arms(self) -> tuple[Array, tuple[Any, Any]]:
        column, rows = self.columns[self.spec.treatment], self.kept & self.in_source
        control, treated = choose_arms(column, rows, self.sampling.treated, self.sampling.control)
        arm = np.select(
            [rows & (column.values == treated), rows & (column.values == control)], [1, 0], -1
        )
        other, in_target = rows & (arm < 0), np.isin(self.study, self.targets)
        self._drop(other & ~in_target, f"in other arms of {column.name!r}")
        if staying := int((other & in_target).sum()):
            self.notes.append(
                f"The target keeps its {_rows(staying)} in other arms of {column.name!r}; they "
                "supply covariates only."
            )
        return arm, (column.label(control), column.label(treated))

    def _all_present(self, names: Sequence[str]) -> Array:
        return np.logical_and.reduce([self.columns[name].present for name in names])

    def _studies(self, rows: Array) -> Array:
        return np.flatnonzero(np.bincount(self.study[rows]))

    def _by_study(self, rows: Array) -> str:
        counts = np.bincount(self.study[rows])
        studies = np.flatnonzero(counts)
        text = ", ".join(f"{counts[s]:,} in {listing([self.labels[s]])}" for s in studies[:8])
        return text + (f" and more in {len(studies) - 8} other studies" if len(studies) > 8 else "")

    def _drop(self, rows: Array, reason: str) -> None:
        rows = rows & self.kept
        if rows.any():
            self.notes.append(f"Dropped {_rows(rows.sum())} {reason}: {self._by_study(rows)}.")
            self.kept = self.kept & ~rows
            if len(empty := np.setdiff1d(self._studies(rows), self._studies(self.kept))):
                raise DataError(
                    f"No rows are left in study {listing(self.labels[s] for s in empty)} after "
                    f"dropping those {reason}. Remove the study, or mend those rows."
                )

    def _refuse(self, rows: Array, problem: str, remedy: str) -> None:
        rows = rows & self.kept
        if rows.any():
            raise DataError(f"{problem} in {_rows(rows.sum())} ({self._by_study(rows)}). {remedy}")


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (int(count) != 1)}"


def _find_target(target: Any, labels: list[Label]) -> Label:
    for label in labels:
        if label == plain(target) or (isinstance(target, float) and label == str(target)):
            return label
    raise DataError(f"target={target!r} is no study in the data. {suggestion(target, labels)}")


def _number_runs(study: Array, cluster: Array) -> Array:
    return np.cumsum(np.r_[False, (np.diff(study) != 0) | (np.diff(cluster) != 0)])


def _check_arms(sample: Sample, spec: Specification, pair: tuple[Any, Any]) -> None:
    if not sample.has_outcome.any():
        raise DataError(
            f"The outcome {spec.outcome.name!r} is never observed together with the mediator. "
            "At least one study must have both."
        )
    sources = range(sample.n_sources)
    for studies, among, what in (
        (sources, sample.is_source, "rows"),
        (sources, sample.has_mediator, f"observed {listing(spec.mediators)}"),
        (sample.outcome_studies, sample.has_outcome, f"observed {spec.outcome.name!r}"),
    ):
        for arm, level in enumerate(pair):
            counts = sample.count(among & (sample.arm == arm))
            if empty := [study for study in studies if not counts[study]]:
                raise DataError(
                    f"There are no {what} with {spec.treatment} = {level!r} in "
                    f"{sample.name(empty)}, so it has only one arm to learn from. Remove the "
                    "study; if it is the target, pass its covariates as a frame."
                )
