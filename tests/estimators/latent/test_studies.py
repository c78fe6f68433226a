"""Seeded studies of the likelihood and of joint corrections. Run them with `pytest -m slow -s`."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.estimators.latent import cohorts
from tests.estimators.latent.cohorts import EFFECTS, LEVELS, TEST, VALUES, WINDOW
from tests.estimators.mismeasured.cohorts import follow_up

pytestmark = pytest.mark.slow
ROWS = 1000


def study(title, truth, make, fits):
    """`fits` maps labels to their replicates and options. Figures are percentages."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        for label, (replicates, options) in fits.items():
            for seed in range(replicates):
                fit = js.fit(*make(seed), **options)
                for term, true in truth.items():
                    own = fit.coef[term] / true - 1, fit.se[term] / abs(true), fit.converged
                    rows.append((label, term, *own))
    results = pd.DataFrame(rows, columns=["fit", "term", "error", "se", "converged"])

    def summarize(own):
        found = own[own["converged"]]
        error = found["error"]
        figures = {
            "bias": error.mean(),
            "bias se": error.sem(),
            "median bias": error.median(),
            "sd": error.std(),
            "se/sd": np.sqrt((found["se"] ** 2).mean()) / error.std(),
            "coverage": (error.abs() < 1.96 * found["se"]).mean(),
            "failed": 1 - own["converged"].mean(),
            "replicates": len(own) / 100,
        }
        return 100 * pd.Series(figures)

    table = results.groupby(["fit", "term"], sort=False)[["error", "se", "converged"]].apply(
        summarize
    )
    print(f"\n{title}\n{table.round(1).to_string()}", flush=True)
    return table


def assert_sound(table):
    """The terms' mean coverage is 93 to 97%, and each one's is within chance of 95%."""
    assert (table["bias"].abs() < 3).all()
    assert 93 <= table["coverage"].mean() <= 97
    assert ((table["coverage"] - 95).abs() < 300 * np.sqrt(0.0475 / table["replicates"])).all()
    assert (table["failed"] == 0).all()


SPREADS = {
    "normal": lambda generator, rows: generator.standard_normal(rows),
    "skewed": lambda generator, rows: (generator.gamma(2, size=rows) - 2) / np.sqrt(2),
    "two humps": lambda generator, rows: generator.normal(
        generator.choice([-0.9, 0.9], rows), 0.19**0.5
    ),
    "heavy tails": lambda generator, rows: generator.standard_t(5, rows) * np.sqrt(0.6),
}


def common_events(spread, rows=ROWS):
    """80% events, a log hazard ratio of 1 for a standard deviation, and a reliability of 0.5."""

    def make(seed):
        generator = np.random.default_rng(seed)
        true = SPREADS[spread](generator, rows)
        x, again = true + generator.standard_normal((2, rows))
        again[rows // 4 :] = np.nan
        data = pd.DataFrame({**follow_up(generator, np.exp(true), 0.8), "x": x, "again": again})
        return "Surv(time, event) ~ x", data

    return make


STATED = js.Mismeasured("x", sd=1)
LIKELIHOOD = {"error": STATED, "method": "likelihood"}
CALIBRATION = {"error": STATED, "method": "calibration"}


def test_common_events_and_a_large_error():
    fits = {
        "likelihood": (1000, LIKELIHOOD),
        "replicates": (1000, {**LIKELIHOOD, "error": js.Mismeasured("x", replicates="again")}),
        "calibration": (200, CALIBRATION),
        "corrected-score": (200, {"error": STATED, "method": "corrected-score"}),
        "corrected-score-2": (200, {"error": STATED, "method": "corrected-score-2"}),
    }
    table = study("Reliability 0.5", {"x": 1}, common_events("normal"), fits)
    assert_sound(table.loc["likelihood"])
    assert_sound(table.loc["replicates"])
    assert table.loc[("calibration", "x"), "bias"] < -10


def test_its_variance_beside_that_of_the_corrected_score():
    """At a smaller error too, where the corrected score has a root."""

    def make(seed):
        return "Surv(time, event) ~ true_c + x + z", cohorts.subjects(seed, ROWS)

    fits = {
        name: (300, {"error": VALUES, "method": name}) for name in ("likelihood", "corrected-score")
    }
    table = study("Reliability 0.74", {"x": EFFECTS["x"]}, make, fits)["sd"].droplevel("term")
    assert table["likelihood"] < table["corrected-score"]


def test_a_misclassified_covariate_with_common_events():
    """A sensitivity and specificity of 0.854 give a reliability of 0.5."""

    def make(seed):
        generator = np.random.default_rng(seed)
        true = generator.random(ROWS) < 0.5
        read = true ^ (generator.random(ROWS) > 0.854)
        outcome = follow_up(generator, np.exp(true), 0.8)
        return "Surv(time, event) ~ x", pd.DataFrame({**outcome, "x": read * 1})

    error = js.Misclassified("x", sensitivity=0.854, specificity=0.854)
    fits = {
        name: (1000, {"error": error, "method": name}) for name in ("likelihood", "corrected-score")
    }
    assert_sound(study("Misclassified", {"x": 1}, make, fits).loc["likelihood"])


@pytest.mark.parametrize("spread", list(SPREADS)[1:])
def test_what_a_wrong_covariate_model_costs(spread):
    fits = {"likelihood": (200, LIKELIHOOD), "calibration": (200, CALIBRATION)}
    bias = study(spread, {"x": 1}, common_events(spread), fits)["bias"].droplevel("term").abs()
    assert bias["likelihood"] < bias["calibration"]


FORMULA = "Surv(time, event) ~ c + x + z"
OUTCOMES = {
    "late entry": (
        None,
        lambda seed: (
            "Surv(entry, time, event) ~ c + x + z",
            cohorts.entering_late(cohorts.subjects(seed, 1150)),
        ),
    ),
    "test": (
        TEST,
        lambda seed: (
            "Visits(id, visit, result) ~ c + x + z",
            cohorts.at_visits(cohorts.subjects(seed, ROWS), seed),
        ),
    ),
    "window": (
        replace(WINDOW, censoring="true"),
        lambda seed: (FORMULA, cohorts.in_windows(cohorts.subjects(seed, ROWS))),
    ),
}


@pytest.mark.parametrize(
    ("outcome", "replicates"), [("late entry", 600), ("test", 500), ("window", 300)]
)
def test_only_the_joint_fit_removes_the_bias(outcome, replicates):
    own, make = OUTCOMES[outcome]
    errors = {"c": LEVELS, "x": VALUES} | ({} if own is None else {outcome: own})
    fits = {"joint": (replicates, {"error": list(errors.values())})}
    # A time that is taken as exact cannot be negative, so its error stays in every fit.
    kept = [own] if outcome == "window" else []
    for name, error in errors.items():
        single = [error] if error is own else [error, *kept]
        fits[f"{name} only"] = (40, {"error": single, "method": "likelihood"})
    table = study(outcome, EFFECTS, make, fits)
    for name in errors:
        assert table.loc[f"{name} only", "bias"].min() < -15
    assert_sound(table.loc["joint"])
