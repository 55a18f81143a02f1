"""Long work, run through joblib behind a progress bar."""

import io
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
import tqdm

T = TypeVar("T")
# Seconds before a bar appears, so that quick work stays silent.
_DELAY = 0.5


@dataclass(frozen=True)
class Workers:
    """How to run jobs. Each job carries its own seed, so results do not depend on this."""

    n_jobs: int | None = None
    progress: bool = True

    def map(
        self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], label: str
    ) -> list[T]:
        return list(self.each(function, jobs, label))

    def each(
        self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], label: str
    ) -> Iterator[T]:
        """The result of each job, in order, as it arrives."""
        calls: Iterable[Any] = (joblib.delayed(function)(*job) for job in jobs)
        bar = _bar(len(jobs), label, self.progress)
        try:
            parallel = joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")
        except ValueError:  # some backends, such as multiprocessing, only return whole lists
            parallel = joblib.Parallel(n_jobs=self.n_jobs)
        with bar, ExitStack() as stack:
            # joblib flushes both streams to start a worker, and a windowed program has neither.
            if sys.stdout is None:
                stack.enter_context(redirect_stdout(io.StringIO()))
            if sys.stderr is None:
                stack.enter_context(redirect_stderr(io.StringIO()))
            for result in parallel(calls):
                bar.update()
                yield result


def _bar(total: int, label: str, wanted: bool) -> Any:
    """A bar that shows in a terminal or a notebook, and never in a log."""
    kind, watched = tqdm.tqdm, False
    with suppress(AttributeError, ValueError):  # no stream, or a closed one
        watched = sys.stderr.isatty()
    if wanted and type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        with warnings.catch_warnings():
            # Without ipywidgets tqdm falls back on text, which needs no warning.
            warnings.simplefilter("ignore", tqdm.TqdmWarning)
            from tqdm import auto
        kind, watched = auto.tqdm, True
    return kind(
        total=total, desc=label, disable=not (wanted and watched), leave=False, delay=_DELAY
    )
