"""Run or resume the simulations of docs/validation.md, and print their tables.

    python -m tests.simulations.evidence [names] [--runs N] [--jobs N]

A name selects every setting that contains it, such as "gaussian", "large" or "rows-150".
"""

import argparse
from pathlib import Path

import medtransport as mt

from .settings import SETTINGS
from .tables import report

#: All settings share it, so those of one world analyse the same frames.
SEED = 31_415


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"from {', '.join(SETTINGS)}; by default all")
    parser.add_argument("--runs", type=int, help="by default the setting's own number")
    parser.add_argument("--jobs", type=int, help="workers; -1 uses all cores")
    parser.add_argument("--folder", type=Path, default="simulation-runs", help="for saved runs")
    options = parser.parse_args(arguments)
    chosen = {}
    for part in options.names or SETTINGS:
        if not (found := {name: SETTINGS[name] for name in SETTINGS if part in name}):
            parser.error(f"no setting matches {part!r}; choose from {', '.join(SETTINGS)}")
        chosen |= found
    results = {
        name: mt.monte_carlo(
            setting,
            setting.runs if options.runs is None else options.runs,
            rng=SEED,
            n_jobs=options.jobs,
            path=options.folder / f"{name}.jsonl",
        )
        for name, setting in chosen.items()
    }
    print(report(results))


if __name__ == "__main__":
    main()
