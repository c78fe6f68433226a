"""Say what long work is doing, in a terminal or a notebook.

All threads share one line. A thread of its own draws it, since the others wait inside XLA.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

Item = TypeVar("Item")

_SECONDS_BEFORE_SHOWING = 2.0
_SECONDS_BETWEEN_UPDATES = 0.25


@dataclass(eq=False)
class Task:
    """Work that is under way. One named "" is not shown, and one named None hides all."""

    name: str | None
    total: int | None = None
    count: int = 0
    began: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        return f"{self.name}" + (f" {self.count:,} of {self.total:,}" if self.total else "")


class _TerminalLine:
    def __init__(self) -> None:
        self._stream, self._width = sys.stderr, 0

    def show(self, text: str) -> None:
        # A line that wraps cannot be erased.
        text = text[: (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1]
        # The cursor is left at the start, so that a warning writes over the line.
        self._stream.write(f"\r{text:{self._width}}\r")
        self._stream.flush()
        self._width = len(text)


class _NotebookLine:
    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        content = {"text/plain": text} if text else {"text/plain": "", "text/html": ""}
        if self._handle is None:
            display = sys.modules["IPython.display"].display
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)


class _Display:
    """Lasts from the start of the first task until none is left."""

    def __init__(self, line: _TerminalLine | _NotebookLine) -> None:
        self.tasks: list[Task] = []
        self._line, self._text, self._closed = line, "", threading.Event()

    def open(self) -> None:
        with contextlib.suppress(RuntimeError):  # no thread can be started
            threading.Thread(target=self._run, name="jaxsurv progress", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._show("")

    def _run(self) -> None:
        wait = _SECONDS_BEFORE_SHOWING
        while not self._closed.wait(wait):
            with _lock:
                self._show(self._describe())
            wait = _SECONDS_BETWEEN_UPDATES

    def _describe(self) -> str:
        if not self.tasks or any(task.name is None for task in self.tasks):
            return ""
        names = ", ".join(dict.fromkeys(map(str, self.tasks)))
        return f"jaxsurv: {names} ({time.monotonic() - self.tasks[0].began:.0f} s)"

    def _show(self, text: str) -> None:
        if text != self._text:
            self._text = text
            with contextlib.suppress(Exception):  # a closed terminal must not end a fit
                self._line.show(text)


_lock = threading.RLock()
_display: _Display | None = None


@contextlib.contextmanager
def doing(name: str | None, total: int | None = None) -> Iterator[Task]:
    """Name the work inside the block, which may count up to `total`."""
    global _display
    task = Task(name, total)
    if name == "" or (line := _watched_line()) is None:
        yield task
        return
    try:
        with _lock:
            if _display is None:
                _display = _Display(line)
                _display.open()
            _display.tasks.append(task)
        yield task
    finally:
        with _lock:
            if _display is not None:
                _display.tasks = [other for other in _display.tasks if other is not task]
                if not _display.tasks:
                    finished, _display = _display, None
                    finished.close()


def hidden() -> contextlib.AbstractContextManager[Task]:
    """Show nothing for any thread, since the caller has a bar of its own."""
    return doing(None)


def over(items: Collection[Item], name: str) -> Iterator[Item]:
    """Each of `items`, counted on the line."""
    with doing(name, len(items)) as task:
        for item in items:
            task.count += 1
            yield item


def is_doing(name: str) -> bool:
    """Whether any thread is, where someone may be watching."""
    with _lock:
        return _display is not None and any(task.name == name for task in _display.tasks)


def _watched_line() -> _TerminalLine | _NotebookLine | None:
    if os.environ.get("JAXSURV_PROGRESS", "").lower() == "off":
        return None
    # Workers inherit the terminal, and would write over each other.
    if (processes := sys.modules.get("multiprocessing.process")) and processes.parent_process():
        return None
    with contextlib.suppress(AttributeError, KeyError, ValueError):
        if "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
            return _NotebookLine()
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            return _TerminalLine()
    return None
