"""Long work shows one line where someone is watching, and leaves nothing behind."""

import io
import multiprocessing
import os
import sys
import threading
import time
import types

import pytest

import jaxsurv as js
from jaxsurv._runtime import compiler_options, devices, progress
from jaxsurv._runtime.compilation import compiled


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def fileno(self):
        return 2

    def line(self):
        """What is left on the screen."""
        screen = ""
        for text in self.getvalue().split("\r"):
            screen = text + screen[len(text) :]
        return screen.strip()


@pytest.fixture
def watch(monkeypatch):
    """Call it inside the test, since pytest replaces standard error as a test starts."""
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_UPDATES", 0.001)
    monkeypatch.setattr(os, "get_terminal_size", lambda _: os.terminal_size((80, 24)))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("JAXSURV_PROGRESS", raising=False)

    def watch(kind=Terminal):
        monkeypatch.setattr(sys, "stderr", stream := kind())
        return stream

    return watch


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def test_it_says_when_it_is_compiling(watch, monkeypatch):
    terminal, compile_traced = watch(), compiler_options.compile_traced

    def slowly(*arguments, **options):
        wait_for(lambda: terminal.line().startswith("jaxsurv: fitting, compiling ("))
        return compile_traced(*arguments, **options)

    monkeypatch.setattr(compiler_options, "compile_traced", slowly)
    with devices.using((), "fitting"):
        compiled()(lambda value: value + 1)(1)
        wait_for(lambda: terminal.line().startswith("jaxsurv: fitting ("))
    assert terminal.line() == ""


def test_a_fit_and_what_follows_are_named(wilms, monkeypatch):
    names, doing = set(), progress.doing
    monkeypatch.setattr(progress, "doing", lambda *task: names.add(task[0]) or doing(*task))
    js.fit("Surv(edrel, rel) ~ histol", wilms[:400]).predict_survival(wilms[:1], 100)
    assert {"fitting by naive", "predicting"} <= names


def test_threads_share_a_line_which_an_error_erases(watch):
    terminal = watch()

    def work(item):
        with progress.doing("inner"):
            wait_for(lambda: "jaxsurv: batch" in terminal.line() and "inner" in terminal.line())
            assert terminal.line().count("inner") == 1
            if item == 3:
                wait_for(lambda: "batch 3 of 4" in terminal.line())
                raise KeyError

    with pytest.raises(KeyError):
        devices.in_threads(work, range(4), unit="batch")
    assert terminal.line() == ""
    assert progress._display is None


def test_short_work_shows_nothing(watch, monkeypatch):
    terminal = watch()
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 1000)
    assert list(progress.over("ab", "letter")) == ["a", "b"]
    wait_for(lambda: all(each.name != "jaxsurv progress" for each in threading.enumerate()))
    assert terminal.getvalue() == ""


@pytest.mark.parametrize("case", ["a file", "no stream", "turned off", "a worker"])
def test_no_thread_starts_unless_someone_is_watching(case, watch, monkeypatch):
    watch({"a file": io.StringIO, "no stream": lambda: None}.get(case, Terminal))
    if case == "turned off":
        monkeypatch.setenv("JAXSURV_PROGRESS", "off")
    if case == "a worker":
        monkeypatch.setattr(multiprocessing.process, "parent_process", object)
    with progress.doing("fitting"):
        assert progress._display is None


def test_a_sweep_has_only_its_bar(watch):
    from jaxsurv._simulation.sweeps.progress import progress_of

    terminal = watch()
    for wanted in (None, False):
        with progress_of(2, 0, wanted), progress.doing("compiling"):
            assert progress._display._describe() == ""
    assert "jaxsurv:" not in terminal.getvalue()
    assert "replicates" in terminal.getvalue()


def test_a_notebook_gets_one_output_that_ends_empty(watch, monkeypatch):
    shown = []

    def display(content, **_):
        assert not shown
        shown.append(content)
        return types.SimpleNamespace(update=lambda content, **_: shown.append(content))

    shell = types.SimpleNamespace(kernel=None)
    module = types.SimpleNamespace(get_ipython=lambda: shell, display=display)
    for name in ("ipykernel", "IPython", "IPython.display"):
        monkeypatch.setitem(sys.modules, name, module)
    stream = watch(io.StringIO)
    with progress.doing("fitting"):
        wait_for(lambda: shown)
    assert shown[0]["text/plain"].startswith("jaxsurv: fitting")
    assert shown[-1]["text/plain"] == stream.getvalue() == ""
