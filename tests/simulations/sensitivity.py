"""Does the true value of a sensitivity parameter recover the true effects?

python -m tests.simulations.sensitivity [--runs N] [--jobs N] [--folder PATH]
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import medtransport as mt

SEED = 2026


@dataclass(frozen=True)
class Violation:
    """Three trials and a target, in which one assumption fails by `value`."""

    assumption: str
    value: float
    arm: str = "both"
    binary_mediator: bool = False
    binary_outcome: bool = False
    #: The target's rows, and then each trial's.
    sizes: tuple = (300, 120, 200, 280)

    def people(self, study, rng):
        """Covariates, and all that is left to chance in a person under either treatment."""
        n = len(study)
        return {
            "x1": rng.normal(0.3 * np.sin(study)),
            "x2": 1.0 * (rng.random(n) < 0.5 + 0.1 * np.cos(study)),
            "on_m": rng.normal(size=n),
            "on_y": rng.logistic(size=n) if self.binary_outcome else rng.normal(size=n),
            "seen": rng.random((2, n)),
        }

    def has_mediator(self, who, a):
        return who["seen"][0] < expit(1.8 - 0.4 * a + 0.3 * who["x1"])

    def has_outcome(self, who, a, m):
        return self.has_mediator(who, a) & (who["seen"][1] < expit(2 - 0.6 * m - 0.2 * who["x2"]))

    def excess(self, assumption, a, observed):
        in_arm = {"both": 1, "treated": a, "control": 1 - a}[self.arm]
        return (self.assumption == assumption) * self.value * in_arm * ~observed

    def mediator(self, who, study, a):
        index = -0.4 + 0.3 * who["x1"] - 0.2 * who["x2"]
        index = index + (0.6 + 0.2 * np.cos(study)) * (1 + self.binary_mediator) * a
        index = index + self.excess("missing_mediator", a, self.has_mediator(who, a))
        if self.binary_mediator:
            return 1.0 * (ndtr(-who["on_m"]) < expit(index))
        return index + who["on_m"]

    def outcome(self, who, study, a, m):
        index = -0.6 + 0.3 * who["x1"] + 0.2 * who["x2"] + 0.2 * a + who["on_y"]
        index = index + (0.5 + 0.15 * np.sin(2 * study)) * (1 + self.binary_outcome) * m
        index = index + self.excess("missing_outcome", a, self.has_outcome(who, a, m))
        if self.assumption == "confounding":
            # So much of the mediator's error makes the two errors' correlation equal the value.
            sd = np.pi / np.sqrt(3) if self.binary_outcome else 1
            index = index + who["on_m"] * sd * np.tan(np.arcsin(self.value))
        return 1.0 * (index > 0) if self.binary_outcome else index

    def fit(self, rng):
        study = np.repeat(np.arange(len(self.sizes)), self.sizes)
        who, a = self.people(study, rng), rng.binomial(1, 0.5, len(study))
        m = self.mediator(who, study, a)
        y = self.outcome(who, study, a, m)
        data = pd.DataFrame({"study": study, "x1": who["x1"], "x2": who["x2"]}).assign(
            a=np.where(study > 0, a, np.nan),
            m=np.where((study > 0) & self.has_mediator(who, a), m, np.nan),
            y=np.where((study > 0) & self.has_outcome(who, a, m), y, np.nan),
        )
        return mt.MetaMediation.from_formula(
            outcome="y ~ a * m + x1 + x2",
            mediator="m ~ a + x1 + x2",
            propensity="a ~ x1 + x2",
            membership="study ~ x1 + x2",
            data=data,
            target=0,
        ).fit()

    def truth(self, rows=1_000_000):
        """The pooled effects, from the potential outcomes of many people of the target."""
        who = self.people(np.zeros(rows), np.random.default_rng(0))
        pairs = list(itertools.product(range(1, len(self.sizes)), repeat=2))
        treated, crossed, control = (
            np.mean([self.outcome(who, k, a, self.mediator(who, p, star)).mean() for k, p in pairs])
            for a, star in ((1, 1), (1, 0), (0, 0))
        )
        return {"nie": treated - crossed, "nde": crossed - control, "te": treated - control}

    def large(self, rows):
        return replace(self, sizes=(rows // len(self.sizes),) * len(self.sizes))

    def __call__(self, rng):
        """The pooled effects at 0 and at the true value."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mt.PositivityWarning)
            result = self.fit(rng)
        frame = result.sensitivity(self.assumption, [0, self.value], arm=self.arm).summary_frame()
        return frame.rename({0: "fit", self.value: "true value"}, level="value")


SETTINGS = {
    "Hidden confounder": Violation("confounding", 0.4),
    "Binary outcome not missing at random": Violation(
        "missing_outcome", 1.5, "treated", True, True
    ),
    "Mediator not missing at random": Violation("missing_mediator", 1.0, "treated"),
    "Hidden confounder, binary mediator": Violation("confounding", 0.4, binary_mediator=True),
}


def coverage(name, runs, jobs, folder):
    setting, path = SETTINGS[name], folder / f"{name}.jsonl"
    done = mt.monte_carlo(setting, runs, rng=SEED, n_jobs=jobs, path=path, progress=False)
    found = done.performance(setting.truth()).dropna(subset="truth")
    return found[["failed", "truth", "bias", "bias_mcse", "coverage"]]


def approximation(rows=160_000):
    """The NIE on one large sample with a hidden confounder, in all four pairings."""
    found = {}
    for binary in itertools.product((False, True), repeat=2):
        setting = Violation("confounding", 0.4, "both", *binary).large(rows)
        nie = setting(np.random.default_rng(SEED)).xs("nie", level="effect")
        truth = setting.truth()["nie"]
        found[binary] = {"truth": truth, **nie["estimate"], "se": nie["se"]["true value"]}
    frame = pd.DataFrame(found).T.rename_axis(["binary mediator", "binary outcome"])
    return frame.assign(removed=(frame.fit - frame["true value"]) / (frame.fit - frame.truth))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, help="workers; -1 uses all cores")
    parser.add_argument("--folder", type=Path, default="simulation-runs", help="for saved runs")
    options = vars(parser.parse_args())
    print(approximation().round(4).to_string())
    for name in SETTINGS:
        print(f"\n{name}\n{coverage(name, **options).round(4).to_string()}", flush=True)
