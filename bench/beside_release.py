"""Time one call in this code and in a release, each in a new process with nothing compiled.

JAXSURV_RELEASE names the release: its source folder, or a Python that has it installed.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from bench.timing import Timing, report

_ROOT = Path(__file__).parent.parent
# jaxsurv is imported before this checkout is on the path, which then supplies only the benchmark.
_SCRIPT = """
import importlib, json, sys
import jaxsurv
root, module, function, arguments, repeats = json.loads(sys.argv[1])
sys.path.insert(0, root)
from bench.timing import measure
call = getattr(importlib.import_module(module), function)(*arguments)
print(json.dumps(measure(call, repeats)))
"""


def compare(name: str, module: str, function: str, arguments: list[Any], repeats: int) -> Timing:
    """`function(*arguments)` prepares the call, which returns numbers that both must agree on."""
    job = json.dumps([str(_ROOT), module, function, arguments, repeats])
    ours = _time_in(_ROOT, job)
    report(name, ours)
    if "JAXSURV_RELEASE" not in os.environ:
        print("  the release: absent; set JAXSURV_RELEASE")
        return ours
    release = _time_in(Path(os.environ["JAXSURV_RELEASE"]).absolute(), job)
    report("  the release", release)
    gap = max(abs(new - old) for new, old in zip(ours.result, release.result, strict=True))
    print(
        f"  of the release's time: first {ours.first / release.first:.3f}, repeated "
        f"{ours.repeated / release.repeated:.3f}; the results differ by {gap:.1g}"
    )
    return ours


def _time_in(place: Path, job: str) -> Timing:
    python, path = sys.executable, os.pathsep.join(map(str, (place, place / "kernels")))
    if not place.is_dir():
        python, path = str(place), ""
    environment = os.environ | {"PYTHONPATH": path, "JAXSURV_CACHE": "off"}
    output = subprocess.check_output([python, "-P", "-c", _SCRIPT, job], env=environment)
    return Timing(*json.loads(output))
