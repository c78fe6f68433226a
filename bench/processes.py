"""Run one engine in a process of its own, so that its memory and compiling are its own."""

import dataclasses
import functools
import json
import math
import os
import shutil
import subprocess
import sys
import threading
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from bench.cases import Case
from bench.engines import ENGINES, OURS

REPEATS = 3
REPEAT_UNDER = 3.0  # seconds; peers do not compile, so a long first call is as good as a repeat
HERE = Path(__file__).resolve().parent


class Measurement(NamedTuple):
    version: str
    first: float
    repeated: float | None
    loaded_gigabytes: float
    peak_gigabytes: float
    coefficients: list[float]
    standard_errors: list[float] | None
    device: str | None = None

    @property
    def seconds(self) -> float:
        """The repeated call, or the first if there was no other."""
        return self.first if self.repeated is None else self.repeated


def run(name: str, case: Case, folder: Path, limit: float | None = None) -> Measurement | str:
    """Fit the table in `folder`, or say why not. `limit` is in seconds, for the first call."""
    if not _is_installed(name):
        return "absent"
    if lacking := [feature for feature in ENGINES[name].lacks if getattr(case, feature)]:
        return f"cannot fit this case ({', '.join(lacking).replace('_', '-')})"

    environment = {**os.environ, "JAXSURV_CACHE": "off"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = _command(name, case, folder)
    measurement, last_line, expired = None, "", threading.Event()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    ) as process:
        # The clock runs out here because a child cannot interrupt its own native code.
        timer = threading.Timer(limit, lambda: (expired.set(), process.kill()))
        try:
            for line in map(str.strip, process.stdout):
                if line == "started":
                    timer.start()
                elif line == "finished":
                    timer.cancel()
                elif line.startswith("measured {"):
                    measurement = Measurement(**json.loads(line.removeprefix("measured ")))
                elif line and not line.startswith(("Calls:", "Execution halted")):  # R adds these
                    last_line = line
        except BaseException:
            process.kill()
            raise
        finally:
            timer.cancel()
    if expired.is_set():
        return f"over {limit:g} s"
    return measurement or f"failed with status {process.returncode}: {last_line}"


def _command(name: str, case: Case, folder: Path) -> list[str]:
    shared = [name, str(folder), str(REPEATS), str(math.inf if name == OURS else REPEAT_UNDER)]
    if ENGINES[name].prepare is None:
        return ["Rscript", str(HERE / "cox.R"), *shared, case.formula, str(case.robust)]
    return [sys.executable, "-m", "bench.worker", *shared, json.dumps(dataclasses.asdict(case))]


@functools.cache
def _is_installed(name: str) -> bool:
    if package := ENGINES[name].package:
        return name == OURS or any(metadata.distributions(name=package))
    command = ["Rscript", "-e", "stopifnot(nzchar(system.file(package = 'survival')))"]
    has_r = shutil.which("Rscript") is not None
    return has_r and subprocess.run(command, capture_output=True).returncode == 0
