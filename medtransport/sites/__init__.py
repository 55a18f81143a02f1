"""The G-formula for studies that share their fitted models instead of their rows."""

from ..results.study_summary import StudySummary
from .centre import from_summaries
from .site import summarize_study

__all__ = ["StudySummary", "from_summaries", "summarize_study"]
