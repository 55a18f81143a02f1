"""What conventional results keep in their file: the transported fit, and each study's report."""

from typing import Any

import numpy as np

from ..io.archive import Contents
from ..results.loading import pack_fits, unpack_fits
from ..results.saving import KINDS, Kind
from ..synthesis.reml import RemlFit
from .results import Approach, ConventionalResults
from .within import Reported


def _pack(results: ConventionalResults) -> Contents:
    # Pairs keep a study's label as it is, where a key in JSON would become text.
    approaches = {
        name: vars(approach)
        | {
            "reports": [(label, vars(report)) for label, report in approach.reports.items()],
            "left_out": list(approach.left_out.items()),
            "fit": approach.fit and vars(approach.fit),
        }
        for name, approach in results._approaches.items()
    }
    return pack_fits([results._transported], approaches=approaches, notes=results._notes)


def _unpack(saved: Contents) -> ConventionalResults:
    approaches = {name: _approach(fields) for name, fields in saved.facts["approaches"].items()}
    return ConventionalResults(unpack_fits(saved)[0], approaches, saved.facts["notes"])


def _approach(fields: dict[str, Any]) -> Approach:
    def arrays(lists: dict[str, Any]) -> dict[str, Any]:
        return {name: np.array(values, float) for name, values in lists.items()}

    converted: dict[str, Any] = {
        "parts": tuple(fields["parts"]),
        "reports": {label: Reported(**arrays(report)) for label, report in fields["reports"]},
        "left_out": dict(fields["left_out"]),
        "fit": fields["fit"] and RemlFit(**arrays(fields["fit"])),
    }
    return Approach(**fields | converted)


KINDS["conventional"] = Kind(ConventionalResults, _pack, _unpack)
