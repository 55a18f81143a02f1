"""Time medtransport and the alternatives in one process: python -m tests.benchmarks.speed

Name sections to run only those. The sandwich section needs delicatessen. Memory is the peak of
the whole process, so the sections that report it belong first or alone.
"""

import resource
import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np

import medtransport as mt
from tests.benchmarks import contenders
from tests.benchmarks.data import draw, formulas, schools, with_times


def seconds(work, repeats=5):
    """The shortest of some runs, which is the one least disturbed by other processes."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def allocated(work):
    """The most memory that the work holds at once, in MiB."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def report_memory(limit):
    unit = 2**30 if sys.platform == "darwin" else 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    report("Peak memory of this process, GiB", peak, limit, 1)


def model(data, **changes):
    return mt.MetaMediation.from_formula(data=data, **{"target": 0} | formulas(data) | changes)


def analysis(data, **changes):
    return str(model(data, **changes).fit().summary())


def report(what, ours, other, limit):
    verdict = "met" if ours / other <= limit else "MISSED"
    print(f"{what}: {ours:.3g} / {other:.3g} = {ours / other:.3g} (limit {limit:g}, {verdict})")


def both_kinds():
    return ("Binary", draw()), ("Gaussian", draw(binary=False))


def star():
    arguments = schools()
    spent = seconds(lambda: str(mt.MetaMediation.from_formula(**arguments).fit().summary()), 2)
    report(f"TMLE on {arguments['data'].school.nunique()} schools, s", spent, 5, 1)
    report_memory(0.5)


def tmle():
    for kind, data in both_kinds():
        ours = seconds(partial(analysis, data))
        theirs = seconds(partial(contenders.statsmodels_nuisance_fits, data, formulas(data)))
        report(f"{kind}: whole TMLE / statsmodels' nuisance fits, s", ours, theirs, 0.5)


def hc3():
    for kind, data in both_kinds():
        fits = [partial(model(data).fit, cov_type=name) for name in ("HC3", "sandwich")]
        report(f"{kind}: HC3 / sandwich, s", *map(seconds, fits), 1.5)
        report(f"{kind}: HC3 / sandwich, MiB", *map(allocated, fits), 1.5)


def mediation():
    data = draw(binary=False).query("study == 1").dropna().head(400)
    theirs = seconds(lambda: contenders.statsmodels_mediation(data, formulas(data)), repeats=1)
    ours = seconds(lambda: analysis(data, target=None, membership=None))
    report("One study of 400 rows / statsmodels' Mediation, s", ours, theirs, 1)


def sensitivity():
    values = np.linspace(-0.5, 0.5, 21)

    def table(result, name):
        return result.sensitivity(name, values).summary_frame()

    for kind, data in both_kinds():
        built = model(data)
        fit, result = seconds(built.fit), built.fit()
        for name in ("confounding", "missing_outcome", "missing_mediator"):
            spent = seconds(partial(table, result, name), repeats=2)
            report(f"{kind}, {name}: 21 values / one fit, s", spent, fit, 5)


def sandwich():
    data, found = draw(), []
    stack = contenders.StackedGFormula(data)
    theirs = seconds(lambda: found.append(stack.standard_errors()), repeats=1)
    ours = seconds(lambda: model(data).fit("gformula", cov_type="sandwich"))
    report("G-formula / delicatessen's sandwich, s", ours, theirs, 1 / 25)
    errors = np.sqrt(np.diag(model(data).fit("gformula", cov_type="sandwich").cov_theta))
    print(f"Largest relative difference in standard errors: {abs(errors / found[0] - 1).max():.1e}")


def compare():
    built = model(draw())
    report("compare() / one TMLE, s", seconds(built.compare), seconds(built.fit), 2)


def scaling():
    small, large = draw(), draw(220_000)
    times = seconds(lambda: analysis(large), repeats=2), seconds(lambda: analysis(small))
    report("220,000 rows / 22,000 rows, s", *times, 12)


def survival():
    small, large = with_times(draw()), with_times(draw(220_000))
    outcome = formulas(small)["outcome"].replace("y", "Surv(time, y)", 1)
    work = partial(analysis, outcome=outcome, horizon=1)
    times = seconds(lambda: work(large), repeats=2), seconds(lambda: work(small))
    report("Times to an event: 220,000 rows / 22,000 rows, s", *times, 12)


def learners():
    simulated = mt.MetaMediation.from_formula(
        outcome="Y ~ A + M + C1 + C2",
        mediator="M ~ A + C1 + C2",
        propensity="A ~ C1 + C2",
        membership="S ~ C1 + C2",
        data=mt.datasets.simulate(rng=0),
        target=0,
    )
    spent = seconds(lambda: simulated.fit(learners="auto", rng=0, progress=False), repeats=1)
    report("learners='auto' on 20,000 rows, s", spent, 30, 1)


def million():
    data = draw(1_000_000, studies=30, covariates=10)
    report("1,000,000 rows and 30 studies, s", seconds(lambda: analysis(data), repeats=1), 180, 1)
    report_memory(3)


SECTIONS = {
    f.__name__: f
    for f in (star, tmle, hc3, mediation, sensitivity, compare, scaling, survival, learners,
              sandwich, million)
}  # fmt: skip

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
