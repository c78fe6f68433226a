"""SIMEX with 100 draws at 4 levels, against the same 400 `coxph` fits in R.

Run `python -m bench.simex`. The target is a repeated call in a tenth of R's time.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from bench.timing import Timing, measure, report

ROWS, SD = 4000, 0.5
FORMULA = "Surv(time, event) ~ x0 + x1 + x2 + x3 + x4"


def make_cohort(rows: int = ROWS) -> pd.DataFrame:
    """Five normal covariates, the first with error; about half of the rows have an event."""
    generator = np.random.default_rng(0)
    true = generator.standard_normal((rows, 5))
    failure = generator.exponential(np.exp(-true @ [0.5, -0.3, 0.2, 0.1, 0.0]))
    censoring = generator.exponential(1.0, rows)
    cohort = pd.DataFrame(true, columns=[f"x{index}" for index in range(5)])
    cohort["x0"] += SD * generator.standard_normal(rows)
    return cohort.assign(time=np.minimum(failure, censoring), event=(failure <= censoring) * 1)


def run_r(cohort: pd.DataFrame) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        cohort.to_csv(path, index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path), str(SD)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, estimate = map(float, output.split())
    return Timing(estimate, seconds, seconds)


def main() -> None:
    cohort = make_cohort()
    error = js.Mismeasured("x0", sd=SD)
    ours = measure(lambda: js.fit(FORMULA, cohort, error=error, method="simex"), repeats=7)
    peer = run_r(cohort) if shutil.which("Rscript") else None
    report("SIMEX with standard errors, 400 refits", ours, peer)
    print(f"  estimate {ours.result.coef['x0']:.4f} (se {ours.result.se['x0']:.4f})")
    if peer is not None:
        report("R, 400 coxph fits", peer)
        print(f"  estimate {peer.result:.4f}, from other draws")


if __name__ == "__main__":
    main()
