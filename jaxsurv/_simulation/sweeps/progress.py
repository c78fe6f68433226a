"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console

from jaxsurv._runtime.progress import hidden, is_doing

_SECONDS_BETWEEN_LINES = 15


@contextlib.contextmanager
def progress_of(total: int, done: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each number of finished replicates.

    If `wanted` is None, there is a bar only where someone may be watching.
    """
    console = Console(stderr=True)
    is_watched = console.is_terminal or console.is_jupyter
    if wanted is False or not (wanted or is_watched):
        with hidden():
            yield lambda count: None
    elif is_watched:
        columns = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            "replicates",
            progress.TimeRemainingColumn(),
            "left",
            _Compiling(),
        )
        bar = progress.Progress(*columns, console=console, speed_estimate_period=120)
        with hidden(), bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda count: bar.advance(task, count)
    else:
        yield _Lines(total, done).advance


class _Compiling(progress.ProgressColumn):
    def render(self, task: progress.Task) -> str:
        return "(compiling)" if is_doing("compiling") else ""


class _Lines:
    def __init__(self, total: int, done: int) -> None:
        self._total, self._done, self._resumed = total, done, done
        self._began = self._shown = time.monotonic()
        if done:
            print(f"{done:,} of {total:,} replicates are already done.", file=sys.stderr)

    def advance(self, count: int) -> None:
        self._done, now = self._done + count, time.monotonic()
        if now - self._shown >= _SECONDS_BETWEEN_LINES or self._done == self._total:
            pace = (now - self._began) / (self._done - self._resumed)
            left = datetime.timedelta(seconds=round(pace * (self._total - self._done)))
            print(f"{self._done:,} of {self._total:,} replicates, {left} left", file=sys.stderr)
            self._shown = now
