"""The analyses of ordinary fits equal R's `survival`, whose numbers are from analysis.R."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests import REFERENCE
from tests.estimators.cox.test_cox_against_r import HEART, VETERAN, load

R = json.loads((REFERENCE / "analysis.json").read_text())
VET = load("veteran").eval("month = (time + 29) // 30")
TRANSPLANTS = load("heart").eval("count = 1 + id % 3")
BY_MONTH = VETERAN.replace("time", "month")
DELAYED = "Surv(start, stop, event) ~ surgery"
PATIENTS = pd.DataFrame(
    {"trt": [1, 2], "karno": [80, 50], "age": 60, "celltype": ["smallcell", "large"]}
)
MODELS = {
    "plain": (VETERAN, VET, {}),
    "strata": (f"{BY_MONTH} + strata(celltype)", VET, {"ties": "breslow", "weights": "count"}),
    "delayed": (HEART, TRANSPLANTS, {}),
    "everything": (
        f"{HEART} + strata(surgery) + offset(id / 100)",
        TRANSPLANTS,
        {"weights": "share", "cluster": "id"},
    ),
}


@functools.cache
def model(name, **more):
    formula, data, options = MODELS[name]
    return js.fit(formula, data, **options, **more)


def equals(values, name):
    assert_allclose(np.ravel(values), np.array(R[name], float), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "formula", "data", "options"),
    [
        ("km", "Surv(time, status) ~ trt", VET, {}),
        ("km counts", DELAYED, TRANSPLANTS, {"weights": "count"}),
        ("km clusters", DELAYED, TRANSPLANTS, {"weights": "share", "cluster": "id"}),
    ],
)
def test_kaplan_meier(name, formula, data, options):
    curves = js.kaplan_meier(formula, data, **options)
    table = curves.table
    expected = np.array(R[name], float).reshape(4, -1)
    expected[3, expected[2] == 0] = np.nan
    assert_allclose(table[["time", "at_risk", "survival", "survival_se"]].T, expected, rtol=1e-6)
    inside = table.query("0 < survival < 1")
    equals(inside[["survival_lower", "survival_upper"]].T, f"{name} limits")
    equals(curves.quantiles([0.25, 0.5, 0.75])[["time", "lower", "upper"]].T, f"{name} quantiles")


@pytest.mark.parametrize(("ties", "ctype"), [("breslow", 1), ("efron", 2)])
def test_nelson_aalen(ties, ctype):
    table = js.nelson_aalen("Surv(month, status) ~ trt", VET, ties=ties).table
    equals(table[["cumulative_hazard", "cumulative_hazard_se"]].T, f"nelson-aalen {ctype}")


@pytest.mark.parametrize(("weighting", "rho"), [("log-rank", 0), ("peto", 1)])
def test_log_rank_in_strata(weighting, rho):
    found = js.log_rank_test(
        "Surv(time, status) ~ celltype + strata(trt)", VET, weighting=weighting
    )
    table = found.table.set_index("celltype").loc[["squamous", "smallcell", "adeno", "large"]]
    equals([found.statistic, *table["observed"], *table["expected"]], f"survdiff {rho}")
    assert found.df == 3


def test_log_rank_with_delayed_entry_and_clusters():
    equals(js.log_rank_test(DELAYED, TRANSPLANTS).statistic, "log-rank delayed")
    robust = js.log_rank_test(DELAYED, TRANSPLANTS, weights="share", cluster="id")
    equals(robust.statistic, "log-rank robust")


EACH_MODEL = [
    "plain",
    "everything",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("strata", "delayed")),
]


@pytest.mark.parametrize("name", EACH_MODEL)
def test_residuals_and_concordance(name):
    fit = model(name)
    equals(fit.residuals(), f"{name} martingale")
    for kind in ("score", "dfbeta"):
        equals(fit.residuals(kind)[:30], f"{name} {kind}")
    equals((fit.residuals("schoenfeld") ** 2).sum(), f"{name} schoenfeld")
    # R takes count weights as sampling weights here.
    sampled = model(name, variance="robust") if name == "strata" else fit
    equals(sampled.concordance()[["concordance", "se"]], f"{name} concordance")


@pytest.mark.parametrize("name", EACH_MODEL)
def test_the_three_tests(name):
    kinds = ("wald", "score", "likelihood-ratio")[: len(R[f"{name} tests"])]
    formula, data, options = MODELS[name]
    fit = js.fit(formula.removesuffix(" + offset(id / 100)"), data, **options)
    tables = [fit.test(kind=kind) for kind in kinds]
    equals([table.loc["(all)", "statistic"] for table in tables], f"{name} tests")
    if name == "plain":
        equals([table.loc["trt", "statistic"] for table in tables[1:]], "one term")


@pytest.mark.parametrize("name", [EACH_MODEL[0], *EACH_MODEL[2:]])
def test_proportional_hazards(name):
    for transform in ("km", "rank", "identity", "log"):
        equals(
            model(name).test_proportional_hazards(transform)["statistic"], f"{name} zph {transform}"
        )


@pytest.mark.parametrize(
    ("case", "name", "options", "times"),
    [
        ("plain", "plain", {}, [10, 100, 200]),
        ("breslow", "plain", {"baseline": "breslow"}, [10, 100, 200]),
        ("strata", "strata", {}, [1, 2, 4]),
        ("delayed", "delayed", {}, [10, 100, 1000]),
    ],
)
def test_predictions_with_intervals(case, name, options, times):
    waiting = pd.DataFrame({"age": [5, 10], "year": 2, "transplant": 1})
    fit, new = model(name, **options), waiting if name == "delayed" else PATIENTS
    curves = fit.predict(new, times)
    equals(curves[["survival", "survival_lower", "survival_upper"]].T, f"{case} curves")
    equals(fit.predict_quantiles(new)[["time", "lower", "upper"]].T, f"{case} curves median")


def test_the_baseline_of_kalbfleisch_and_prentice():
    fit = model("plain", baseline="kalbfleisch-prentice")
    found = fit.predict_survival(PATIENTS, [10, 100, 200, 999])
    assert_allclose(found.iloc[:, :3].to_numpy().ravel(), R["product curves"][:6], rtol=1e-6)
    assert (found[999] == 0).all()


@pytest.mark.parametrize(
    ("name", "formula", "data"),
    [
        ("discrete", f"{BY_MONTH} + strata(prior)", VET),
        pytest.param("discrete delayed", HEART, TRANSPLANTS, marks=pytest.mark.slow),
    ],
)
def test_the_exact_discrete_likelihood(name, formula, data):
    fit = js.fit(formula, data, ties="discrete")
    equals([*fit.coef, *fit.se, fit.loglik], name)


def test_a_weibull_median():
    fit = model("plain", method="likelihood", baseline="weibull")
    equals(fit.predict_quantiles(PATIENTS)["time"], "weibull median")
