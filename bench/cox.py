"""Cox regression beside lifelines, and the corrected score beside Cox regression.

Run `python -m bench.cox` from the top of the checkout, on an idle machine.
"""

import argparse
import importlib.util

import numpy as np
import pandas as pd

import jaxsurv as js
from bench.timing import measure, peak_gigabytes, report

COVARIATES = [f"x{index}" for index in range(10)]
FORMULA = f"Surv(days, died) ~ {' + '.join(COVARIATES)}"


def registry(rows: int) -> pd.DataFrame:
    """Ten years of follow-up in whole days. x0 is binary and misread; 1% know its true value."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, 10))
    design[:, 0] = true = design[:, 0] > 0.5
    death = np.ceil(rng.exponential(2000 * np.exp(-design @ np.linspace(0.5, -0.3, 10))))
    censoring = rng.integers(1, 3651, rows)
    design[:, 0] = rng.random(rows) < np.where(true, 0.8, 0.1)
    return pd.DataFrame(design, columns=COVARIATES).assign(
        days=np.minimum(death, censoring),
        died=death <= censoring,
        true=np.where(rng.random(rows) < 0.01, true, np.nan),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    data = registry(parser.parse_args().rows)

    cox = measure(lambda: js.fit(FORMULA, data))
    report("Cox, Efron ties", cox)
    errors = {
        "known rates": js.Misclassified("x0", sensitivity=0.8, specificity=0.9),
        "internal validation": js.Misclassified("x0", truth="true"),
    }
    for name, error in errors.items():
        timing = measure(lambda error=error: js.fit(FORMULA, data, error=error))
        assert timing.result.converged
        report(f"corrected score, {name} / Cox", timing, cox)
    print(f"peak memory so far, with the data: {peak_gigabytes():.2f} GB")

    if importlib.util.find_spec("lifelines") is None:
        print("lifelines: absent")
        return
    from lifelines import CoxPHFitter

    table = data.drop(columns="true")
    peer = measure(lambda: CoxPHFitter().fit(table, "days", "died"))
    np.testing.assert_allclose(cox.result.coef, peer.result.params_, atol=1e-5)
    np.testing.assert_allclose(cox.result.se, peer.result.standard_errors_, rtol=1e-4)
    report("lifelines", peer)
    report("Cox / lifelines", cox, peer)


if __name__ == "__main__":
    main()
