"""A sweep beside an R loop, and all of Table 1 of Zucker and Spiegelman (2004).

Run `python -m bench.sweeps rate` or `python -m bench.sweeps table`, on an idle machine.
`python -m bench.sweeps options` times a method that is given as options of `fit`, beside a release.
"""

import argparse
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jaxsurv as js
from bench.beside_release import compare
from bench.timing import Timing, measure, peak_gigabytes, report

REPLICATES = 4096


def rate() -> None:
    scenario, estimators = (
        js.scenarios.Misclassification(),
        ["naive", "weighted-km", "corrected-score"],
    )
    own = measure(lambda: js.sweep(scenario, None, estimators, replicates=REPLICATES))
    report(f"three estimators, {REPLICATES:,} replicates", own)
    print(f"{1000 * own.repeated / REPLICATES:.2f} ms a replicate")
    if shutil.which("Rscript") is None:
        print("R: absent")
        return
    command = ["Rscript", Path(__file__).with_suffix(".R"), str(REPLICATES)]
    seconds, mean, mc_se = map(float, subprocess.check_output(command).split())
    naive = own.result.summary().iloc[0]
    assert abs(naive["truth"] + naive["bias"] - mean) < 6 * mc_se, "the two simulate other data"
    report("R, coxph.fit alone / ours", Timing(None, seconds, seconds), own)
    print(f"{1000 * seconds / REPLICATES:.2f} ms a replicate")


def prepare_options(replicates: int) -> Callable[[], list[float]]:
    scenario, estimators = js.scenarios.Misclassification(), {"mine": {"method": "corrected-score"}}
    sweep = partial(js.sweep, scenario, None, estimators, replicates=replicates)
    return lambda: sweep().replicates[["estimate", "se"]].to_numpy().ravel().tolist()


def options() -> None:
    compare("options of fit, 256 replicates", "bench.sweeps", "prepare_options", [256], 1)


def table() -> None:
    # Not at the top, since a release that runs `prepare_options` may keep them elsewhere.
    from jaxsurv._simulation.published import comparison, tables

    timing = measure(lambda: comparison.reproduce(tables.find_table("zucker-2004-table1")), 0)
    found, result = timing.result
    print(f"{result}: {timing.first:.0f} s with compiling")
    print(f"{found['agrees'].sum()} of {len(found)} figures agree; these do not:")
    print(found[~found["agrees"]].to_string(index=False))
    print(result.summary().query("failed > 0")[[*result.cells, "estimator", "failed"]].to_string())


if __name__ == "__main__":
    cases = {"rate": rate, "options": options, "table": table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    cases[parser.parse_args().case]()
    print(f"peak memory {peak_gigabytes():.2f} GB")
