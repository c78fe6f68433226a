"""Time one Python engine on one case. `bench.processes` starts this, and cox.R is its twin."""

import json
import statistics
import sys
import time
from importlib import metadata
from pathlib import Path

import numpy as np

from bench.cases import Case
from bench.columns import read_columns
from bench.engines import ENGINES, OURS
from bench.timing import describe_device, peak_gigabytes, resident_gigabytes


def version(name: str) -> str:
    # A checkout need not be installed, so jaxsurv may have no metadata.
    if name == OURS:
        return sys.modules[OURS].__version__
    return metadata.version(ENGINES[name].package)


def main(name: str, folder: Path, repeats: int, repeat_under: float, case: Case) -> None:
    fit = ENGINES[name].prepare(case)
    table = read_columns(folder)
    loaded = resident_gigabytes()

    def timed() -> tuple[float, list[list[float] | None]]:
        began = time.perf_counter()
        # Copying to the host waits for a device that works asynchronously.
        answer = [None if part is None else np.asarray(part).tolist() for part in fit(table)]
        return time.perf_counter() - began, answer

    print("started", flush=True)
    first, (coefficients, standard_errors) = timed()
    print("finished", flush=True)
    peak = peak_gigabytes()
    later = [timed()[0] for _ in range(repeats if first < repeat_under else 0)]
    measurement = {
        "version": version(name),
        "first": first,
        "repeated": statistics.median(later) if later else None,
        "loaded_gigabytes": loaded,
        "peak_gigabytes": peak,
        "coefficients": coefficients,
        "standard_errors": standard_errors,
        "device": describe_device() if name == OURS else None,
    }
    print("measured", json.dumps(measurement))


if __name__ == "__main__":
    name, folder, repeats, repeat_under, case = sys.argv[1:]
    main(name, Path(folder), int(repeats), float(repeat_under), Case(**json.loads(case)))
