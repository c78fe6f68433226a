"""What follows a fit, in time and memory, as a multiple of the repeated fit.

Run `python -m bench.after_fit [MODEL ...] [--rows N] [--untied] [--strata N] [--only STEP ...]`.
A step's first call compiles, and works out what the fit put off. Later steps reuse that, so use
--only to see one alone. The peak is the whole process's during the step.
"""

import argparse
import pickle
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import jaxsurv as js
from bench.cases import Case
from bench.options import add_names, positive
from bench.registry import SENSITIVITY, SPECIFICITY
from bench.timing import Timing, describe_device, measure, peak_gigabytes

NEW_ROWS = 2_000
TIMES = [365, 730, 1095, 1460, 1825]
ERRORS = {
    "cox": None,
    "misclassified": js.Misclassified("x0", sensitivity=SENSITIVITY, specificity=SPECIFICITY),
    "mismeasured": js.Mismeasured("x1", sd=0.3),
}


def steps_after(
    fit: js.Fit, table: pd.DataFrame, folder: Path, *, is_plain: bool
) -> dict[str, Callable[[], Any]]:
    new = table[:NEW_ROWS]
    steps = {
        "survival": partial(fit.predict_survival, new, TIMES),
        "median": partial(fit.predict_median, new),
        "quantiles": partial(fit.predict_quantiles, new),
        "limits": partial(fit.predict, new, TIMES),
    }
    for kind in ("martingale", "score", "schoenfeld", "dfbeta"):
        steps[f"{kind}-residuals"] = partial(fit.residuals, kind)
    for kind in ("wald", "score", "likelihood-ratio"):
        steps[f"{kind}-test"] = partial(fit.test, "x2", kind=kind)
    steps |= {
        "proportional-hazards": fit.test_proportional_hazards,
        "concordance": fit.concordance,
        "summary": lambda: str(fit.summary()),
        "save": partial(fit.save, folder / "fit.json"),
        "pickle": partial(pickle.dumps, fit),
    }
    if is_plain:
        steps["kaplan-meier"] = lambda: js.kaplan_meier("Surv(days, died) ~ x0", table).table
        steps["log-rank"] = partial(js.log_rank_test, "Surv(days, died) ~ x0", table)
    return steps


def show(name: str, call: Callable[[], Any], fit: Timing | None = None) -> Timing:
    with suppress(OSError):  # on Linux, start the peak afresh
        Path("/proc/self/clear_refs").write_text("5")
    timing = measure(call, repeats=1)
    ratio = timing.repeated / (fit or timing).repeated
    seconds = f"{timing.first:8.2f} s{timing.repeated:8.2f} s"
    print(f"  {name:<24}{seconds}{ratio:8.2f}{peak_gigabytes():8.2f} GB", flush=True)
    return timing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "models", ERRORS, "all")
    parser.add_argument("--rows", type=positive, default=500_000)
    parser.add_argument("--untied", action="store_true", help="the default is whole days")
    parser.add_argument("--strata", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="STEP", help="by the names that are printed")
    options = parser.parse_args()
    # Advice on bias, such as that events are not rare, has no bearing on the time.
    warnings.simplefilter("ignore", js.FitWarning)
    case = Case(round(options.rows), whole_days=not options.untied, strata=options.strata)
    table = case.table()

    print(f"{case}\n{'':<26}{'first':>10}{'repeated':>10}{'/ fit':>8}{'peak':>11}")
    for model in options.models or ERRORS:
        print(model)
        fit = show("fit", partial(js.fit, case.formula, table, error=ERRORS[model]))
        with tempfile.TemporaryDirectory() as folder:
            steps = steps_after(fit.result, table, Path(folder), is_plain=model == "cox")
            if unknown := set(options.only or ()) - {*steps, "kaplan-meier", "log-rank"}:
                parser.error(f"{', '.join(unknown)}: not one of {', '.join(steps)}")
            for name in (name for name in steps if name in (options.only or steps)):
                try:
                    show(name, steps[name], fit)
                except js.DataError as refusal:
                    print(f"  {name:<24}refused: {str(refusal)[:70]}")
    print(describe_device())


if __name__ == "__main__":
    main()
