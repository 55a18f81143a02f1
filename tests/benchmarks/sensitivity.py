"""The CPU time of 21 values against that of one fit: python -m tests.benchmarks.sensitivity"""

import time

import numpy as np

from tests.benchmarks.data import draw
from tests.benchmarks.speed import model, report

VALUES = np.linspace(-0.5, 0.5, 21)


def seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def measure(title, data):
    built = model(data)
    fit, result = seconds(built.fit), built.fit()
    for name in ("confounding", "missing_outcome", "missing_mediator"):
        spent = seconds(lambda name=name: result.sensitivity(name, VALUES).summary_frame(), 2)
        report(f"{title}, {name}: the table of 21 values / one fit, s", spent, fit, 5)


if __name__ == "__main__":
    binary = draw()
    noise = np.random.default_rng(1).normal(size=(2, len(binary)))
    measure("Binary", binary)
    measure("Gaussian", binary.assign(m=binary.m + noise[0], y=binary.y + noise[1]))
