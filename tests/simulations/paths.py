"""Run or resume the simulations of two mediators' paths in small trials, and print their table.

python -m tests.simulations.paths [gaussian] [binary] [--runs N] [--seed N] [--jobs N]
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import medtransport as mt

from .trials import COVARIATES, Trials

METHODS = ("gformula", "onestep", "tmle")


@dataclass(frozen=True)
class TwoMediators(Trials):
    """The small trials with a second mediator, which the first one affects."""

    def second(self, study, a, m1, x):
        alpha = (0.3 + 0.1 * self.spread * np.sin(study)) * (2 if self.binary else 1)
        return -0.3 + x @ [-0.2, 0.2, 0.2, -0.1] + alpha * a + 0.4 * m1

    def final(self, study, a, m1, m2, x):
        beta = (0.3 + 0.1 * self.spread * np.cos(2 * study)) * (3 if self.binary else 1)
        return self.outcome(study, a, m1, x) + beta * (m2 - 0.5)

    def draw(self, rng):
        study = np.repeat(np.arange(len(self.sizes) + 1), (500, *self.sizes))
        x, a = self.covariates(study, rng), rng.binomial(1, 0.5, len(study))

        def respond(index):
            return 1.0 * rng.binomial(1, expit(index)) if self.binary else rng.normal(index)

        m1 = respond(self.mediator(study, a, x))
        m2 = respond(self.second(study, a, m1, x))
        y = respond(self.final(study, a, m1, m2, x))
        data = pd.DataFrame(x, columns=COVARIATES.split(" + "))
        data = data.assign(study=study, a=1.0 * a, m1=m1, m2=m2, y=y)
        data.loc[rng.random(len(a)) < expit(-2.1 + 0.3 * x[:, 0] + 0.2 * a), ["m1", "m2"]] = np.nan
        data.loc[rng.random(len(a)) < expit(-2.0 + 0.3 * m1 - 0.2 * x[:, 1]), "y"] = np.nan
        data.loc[study == 0, ["a", "m1", "m2", "y"]] = np.nan
        return data

    def truth(self):
        """The pooled paths. Linear means are exact when a mediator is taken as 0 or 1, too."""
        x = self.covariates(np.zeros(400_000), np.random.default_rng(0))
        mean = expit if self.binary else np.asarray
        studies = range(1, len(self.sizes) + 1)
        phi = np.zeros(3)
        for m1, m2 in np.ndindex(2, 2):
            q = np.mean([mean(self.final(k, 1, m1, m2, x)) for k in studies], axis=0)
            for j, (a1, a2) in enumerate([(1, 1), (0, 1), (0, 0)]):
                for p in studies:
                    one, two = mean(self.mediator(p, a1, x)), mean(self.second(p, a2, m1, x))
                    mass = (one if m1 else 1 - one) * (two if m2 else 1 - two)
                    phi[j] += (q * mass).mean() / len(studies)
        return dict(zip(("m1", "m2"), -np.diff(phi), strict=True))

    def __call__(self, rng):
        formulas = {
            "outcome": f"y ~ a * (m1 + m2) + {COVARIATES}",
            "mediator": f"m1 + m2 ~ a + {COVARIATES}",
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = mt.MetaMediation.from_formula(data=self.draw(rng), **self.arguments | formulas)
            fits = {x: model.fit_paths(x).summary_frame() for x in METHODS}
        return pd.concat(fits, names=["method"])


def describe(runs, true):
    return {
        "Bias (%)": 100 * (runs["estimate"].mean() / true - 1),
        "SE/SD": runs["se"].median() / runs["estimate"].std(),
        "Coverage (%)": 100 * (runs["lower"].le(true) & runs["upper"].ge(true)).mean(),
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["gaussian", "binary"])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, help="workers; -1 uses all cores")
    parser.add_argument("--folder", type=Path, default="simulation-runs", help="for saved runs")
    options = parser.parse_args(arguments)
    for kind in options.kinds:
        world = TwoMediators(binary={"gaussian": False, "binary": True}[kind])
        path = options.folder / f"paths-{kind}-{options.seed}.jsonl"
        result = mt.monte_carlo(
            world, options.runs, rng=options.seed, n_jobs=options.jobs, path=path
        )
        truth, groups = world.truth(), result.frame.groupby(["method", "mediator"])
        rows = {key: describe(runs, truth[key[1]]) for key, runs in groups}
        print(f"{kind}: {options.runs} runs, {len(result.failures)} failed")
        print(pd.DataFrame(rows).T.round(2), flush=True)


if __name__ == "__main__":
    main()
