"""Time the adjusted discrete model, with 8 visits and 5 covariates.

Run `python -m bench.visits [SUBJECTS ...]`. The peers fit the same 100,000 subjects in R, and are
shown as absent if they are not installed: icensmis, and `glm`, which ignores the error.
`python -m bench.visits release` compares a small and a large cohort with a release.
`python -m bench.visits dates` compares visits on each subject's own dates with the shared grid.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from bench.beside_release import compare
from bench.timing import Timing, measure, peak_gigabytes, report

VISITS, SENSITIVITY, SPECIFICITY = 8, 0.8, 0.98
COEFFICIENTS = np.array([0.5, -0.3, 0.2, 0.0, 0.4])
TERMS = "x0 + x1 + x2 + x3 + x4"
FORMULA = f"Visits(id, visit, result) ~ {TERMS}"
PEER_SUBJECTS = 100_000

# For each peer, the package that it needs and the call that is timed.
PEERS = {
    "R icensmis": (
        "icensmis",
        f"icmis(id, visit, result, d, {SENSITIVITY}, {SPECIFICITY}, formula = ~ {TERMS})",
    ),
    "R glm, cloglog, no correction": (
        "stats",
        f"glm(result ~ factor(visit) + {TERMS}, binomial('cloglog'), d)",
    ),
}


def cohort(subjects: int, jitter: float = 0.0) -> pd.DataFrame:
    """Everyone is tested at every visit, also after a positive: the most rows there can be.

    Each visit is up to `jitter` before or after its planned time.
    """
    random = np.random.default_rng(1)
    covariates = random.normal(size=(subjects, len(COEFFICIENTS)))
    failure = random.exponential(size=subjects) / (0.05 * np.exp(covariates @ COEFFICIENTS))
    subject, visit = np.divmod(np.arange(subjects * VISITS), VISITS)
    time = visit + 1
    if jitter:
        time = time + random.uniform(-jitter, jitter, len(time))
    chance = np.where(failure[subject] <= time, SENSITIVITY, 1 - SPECIFICITY)
    result = (random.random(len(chance)) < chance).astype(int)
    columns = {f"x{index}": column[subject] for index, column in enumerate(covariates.T)}
    return pd.DataFrame({"id": subject, "visit": time, "result": result, **columns})


def time_in_r(data: pd.DataFrame, package: str, call: str) -> Timing | None:
    """One call, not counting the reading of the data; None if the peer is absent."""
    if shutil.which("Rscript") is None:
        return None
    if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.csv"
        data.to_csv(path, index=False)
        script = (
            f"library({package}); d <- read.csv(commandArgs(TRUE)); "
            f"cat(system.time({call})[['elapsed']])"
        )
        output = subprocess.run(["Rscript", "-e", script, path], capture_output=True, check=True)
    return Timing(None, float(output.stdout), float(output.stdout))


def prepare(subjects: int) -> Callable[[], list[float]]:
    test = js.ImperfectTest(SENSITIVITY, SPECIFICITY)
    call = partial(js.fit, FORMULA, cohort(subjects), error=test)
    return lambda: [*(fit := call()).coef, *fit.se]


def beside_release() -> None:
    for subjects in (30, PEER_SUBJECTS):
        compare(f"jaxsurv, {subjects:,} subjects", "bench.visits", "prepare", [subjects], 5)


def own_dates() -> None:
    """No two times are the same, which is the most work for reading the table."""
    test = js.ImperfectTest(SENSITIVITY, SPECIFICITY)
    shared, own = (
        measure(partial(js.fit, FORMULA, cohort(PEER_SUBJECTS, jitter), error=test), repeats=5)
        for jitter in (0.0, 0.45)
    )
    report(f"shared grid, {PEER_SUBJECTS:,} subjects", shared)
    report("own dates", own, shared)
    misses = np.abs(own.result.coef - COEFFICIENTS) / own.result.se
    print(f"  coefficients within {misses.max():.1f} standard errors of the truth")


def main(sizes: list[int]) -> None:
    test = js.ImperfectTest(SENSITIVITY, SPECIFICITY)
    for subjects in sizes:
        data = cohort(subjects)
        fit = partial(js.fit, FORMULA, data, error=test)
        timing = measure(fit, repeats=5 if subjects <= PEER_SUBJECTS else 3)
        report(f"jaxsurv, {subjects:,} subjects", timing)
        misses = np.abs(timing.result.coef - COEFFICIENTS) / timing.result.se
        print(
            f"  {1e6 * timing.repeated / subjects:.1f} microseconds a subject; coefficients within "
            f"{misses.max():.1f} standard errors of the truth; peak {peak_gigabytes():.1f} GB"
        )
        for name, (package, call) in PEERS.items() if subjects == PEER_SUBJECTS else ():
            peer = time_in_r(data, package, call)
            if peer is None:
                print(f"  {name}: absent")
            else:
                ratio = timing.repeated / peer.repeated
                print(f"  {name}: {peer.repeated:.2f} s; jaxsurv's ratio to it {ratio:.2f}")


if __name__ == "__main__":
    if sys.argv[1:] == ["release"]:
        beside_release()
    elif sys.argv[1:] == ["dates"]:
        own_dates()
    else:
        main([int(size) for size in sys.argv[1:]] or [PEER_SUBJECTS, 300_000, 1_000_000])
