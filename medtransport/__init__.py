"""Causally interpretable meta-analysis of mediation, transported to a target population."""

from . import datasets
from .conventional import ConventionalResults
from .errors import DataError, PositivityWarning, SpecificationError
from .model import MetaMediation
from .montecarlo import MonteCarloResults, monte_carlo
from .results.comparison import Comparison
from .results.fit import Results
from .results.grid import EffectGrid
from .results.imputation import pool_imputations
from .results.loading import load
from .results.targets import TargetResults
from .sites import StudySummary, from_summaries, summarize_study

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "ConventionalResults",
    "DataError",
    "EffectGrid",
    "MetaMediation",
    "MonteCarloResults",
    "PositivityWarning",
    "Results",
    "SpecificationError",
    "StudySummary",
    "TargetResults",
    "datasets",
    "from_summaries",
    "load",
    "monte_carlo",
    "pool_imputations",
    "summarize_study",
]
