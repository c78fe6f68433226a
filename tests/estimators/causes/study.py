"""Bias and coverage with misread causes, whose baselines differ in shape.

    python -m tests.estimators.causes.study [--size 2000] [--replicates 400] [design ...]

Each replicate is a line in a file of the folder, so a run goes on where the last one stopped.
"""

import argparse
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from tests.estimators.causes import cohorts
from tests.estimators.causes.cohorts import ALL, RATES, cohort, misread, with_unknown

FOLDER = Path(os.environ.get("JAXSURV_STUDY", "build/causes-study"))
TIME, ROW = 5.0, pd.DataFrame({"x": [1.0], "z": [0.0], "x_read": [1.0], "z_read": [0.0]})
STATED = js.MisclassifiedCause("cause", **RATES)
REVIEWED = js.MisclassifiedCause("cause", truth="review")
TRUTH = {
    "x, cause 1": 0.7,
    "z, cause 1": 0.3,
    "x, cause 2": -0.3,
    "z, cause 2": 0.5,
    **{f"risk {cause}": cohorts.true_risk(cause, TIME, 1, 0) for cause in (1, 2)},
    **{f"incidence {cause}": cohorts.true_incidence(cause, TIME, 1) for cause in (1, 2)},
}


def published(table, random):
    right = random.binomial(200, [0.8, 0.85]) / 200
    rates = [js.Estimate(rate, np.sqrt(rate * (1 - rate) / 200)) for rate in right]
    return table, js.MisclassifiedCause("cause", sensitivity=rates[0], specificity=rates[1])


def by_recorded_cause(table, random):
    chance = np.choose(table.cause, [0, 0.5, 0.15])
    return table.assign(review=table.true.where(random.random(len(table)) < chance)), REVIEWED


def worse_if_exposed(table, random):
    """The exposed are often said to have died of cause 1 when they did not."""
    right = np.where(table.true == 1, 0.8, 0.9 - 0.3 * table.x)
    return table.assign(cause=misread(random, table.true, right)), REVIEWED


def unknown_by_true_cause(table, random):
    is_blank = random.random(len(table)) < np.choose(table.true, [0, 0.1, 0.4])
    return table.assign(cause=table.cause.mask(is_blank)), REVIEWED


#: Each gives the table and its error; and the formula, if it is not the usual one.
DESIGNS = {
    "no error": lambda table, _: (table.assign(cause=table.true), None),
    "stated": lambda table, _: (table, STATED),
    "published": published,
    "reviewed": lambda table, _: (table, REVIEWED),
    "reviewed by recorded cause": by_recorded_cause,
    "unknown": lambda table, random: (with_unknown(table, random.integers(2**32)), STATED),
    "misclassified x": lambda table, _: (
        table,
        [STATED, js.Misclassified("x_read", sensitivity=0.85, specificity=0.9)],
        "Surv(time, cause) ~ x_read + z",
    ),
    "mismeasured z": lambda table, _: (
        table,
        [STATED, js.Mismeasured("z_read", sd=0.5)],
        "Surv(time, cause) ~ x + z_read",
    ),
    "worse if exposed": worse_if_exposed,
    "unknown by true cause": unknown_by_true_cause,
}


def replicate(name, size, number):
    """For each of `TRUTH`: the estimate, its limits and, of a coefficient, the naive one."""
    table, error, *formula = DESIGNS[name](cohort(number, size), np.random.default_rng([number, 2]))
    of_cause = error[0] if isinstance(error, list) else error
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = js.fit_causes(formula[0] if formula else ALL, table, error=error)
        curves = js.cumulative_incidence("Surv(time, cause) ~ x", table, error=of_cause).at(TIME)
    risks, ends = fits.predict(ROW, TIME), ("", "_lower", "_upper")
    rows = [fit.conf_int().assign(coef=fit.coef, naive=fit.naive.coef) for fit in fits.values()]
    rows = [own[["coef", "lower", "upper", "naive"]].to_numpy() for own in rows]
    for kind, own in (("risk", risks), ("incidence", curves[2:])):
        rows.append(own[[*(kind + end for end in ends), "naive_" * bool(error) + kind]].to_numpy())
    return {
        "values": np.vstack(rows).tolist(),
        "switched": bool((fits.checks.status == "allowed for").any()),
        "warned": bool(caught),
    }


def replicates(name, size, count):
    path = FOLDER / f"{name.replace(' ', '-')}-{size}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    for number in range(path.read_text().count("\n"), count):
        line = json.dumps(replicate(name, size, number))
        with path.open("a") as file:
            print(line, file=file)
    return [json.loads(line) for line in path.read_text().splitlines()[:count]]


def summarize(results):
    """Biases are shares of the truth."""
    estimate, lower, upper, naive = np.array([each["values"] for each in results]).transpose(
        2, 0, 1
    )
    truth = np.array([*TRUTH.values()])
    table = {
        "naive bias": naive.mean(axis=0) / truth - 1,
        "bias": estimate.mean(axis=0) / truth - 1,
        "its se": estimate.std(axis=0) / abs(truth) / np.sqrt(len(results)),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
    }
    return pd.DataFrame(table, [*TRUTH])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=[*DESIGNS])
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=400)
    options = parser.parse_args()
    for name in options.designs:
        results = replicates(name, options.size, options.replicates)
        shares = pd.DataFrame(results)[["switched", "warned"]].mean().round(3).to_dict()
        print(
            f"\n{name}: {shares}\n{(100 * summarize(results)).round(1).T.to_string()}", flush=True
        )


if __name__ == "__main__":
    main()
