"""The flags for validation studies give what the library gives."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.cli.test_command_line import run
from tests.studies.designs_validation import diet

FORMULA = "Surv(time, event) ~ w + z"
BY_HAND = {"method": "calibration"}


@pytest.fixture
def data(tmp_path, monkeypatch):
    table = diet(np.random.default_rng(10), 1000, rate=0.1)
    table["member"] = table.index < 300
    table = table.assign(**{name: table[name].where(table.member) for name in ("x", "r1", "r2")})
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv", index=False)
    return js.read("data.csv")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--mismeasured w --reference r1,r2 --predictors helper --method calibration",
            BY_HAND | {"error": js.Mismeasured("w", reference=["r1", "r2"], predictors="helper")},
        ),
        (
            "--mismeasured w --reliability 0.7+-0.02 --adjusted --method calibration",
            BY_HAND
            | {"error": js.Mismeasured("w", reliability=js.Estimate(0.7, 0.02), adjusted=True)},
        ),
        (
            "--validated w=x --strata event,c",
            {"error": js.Validated({"w": "x"}, strata=["event", "c"])},
        ),
        ("--validated w=x --probability 0.3", {"error": js.Validated({"w": "x"}, probability=0.3)}),
        (
            "--subcohort member --subcohort-strata c --cohort-size false=900,true=800",
            {"design": js.CaseCohort("member", strata="c", cohort_size={False: 900, True: 800})},
        ),
        (
            "--subcohort member --estimator prentice",
            {"design": js.CaseCohort("member", estimator="prentice")},
        ),
        pytest.param("--incomplete w", {"error": js.Incomplete("w")}, marks=pytest.mark.slow),
    ],
)
def test_fit(data, flags, options):
    found = json.loads(run("fit", "data.csv", FORMULA, *shlex.split(flags), "--json").stdout)
    fit = js.fit(FORMULA, data, **options)
    assert found["coef"] == pytest.approx(fit.coef.to_dict())
    assert found["se"] == pytest.approx(fit.se.to_dict())


def test_a_plan_and_quantile_groups(data):
    flags = "--plan-validation 80 --plan-strata event,c --plan-term z --quantile-groups w=3"
    found = json.loads(
        run("fit", "data.csv", FORMULA, *flags.split(), "--out", "rows.csv", "--json").stdout
    )
    fit = js.fit(FORMULA, data)
    plan = fit.plan_validation(80, ["event", "c"], term="z")
    assert pd.read_csv("rows.csv").line.tolist() == plan.rows.tolist()
    assert found["forecast"][0]["se"] == pytest.approx(plan.se)
    ratios = [row["hazard_ratio"] for row in found["quantile_groups"]]
    assert ratios == pytest.approx(fit.quantile_groups("w", 3).hazard_ratio.tolist())


def test_curves(data):
    formula, design = "Surv(time, event) ~ 1", js.CaseCohort("member")
    found = run("curves", "data.csv", formula, "--subcohort", "member", "--times", "1", "--json")
    expected = js.kaplan_meier(formula, data, design=design).at(1).survival_se.item()
    assert json.loads(found.stdout)[0]["survival_se"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--validated w", "smoker=smoker_chart"),
        ("--cohort-size 5000", "--cohort-size does not apply"),
        ("--strata event", "--strata does not apply"),
        ("--predictors helper", "--predictors does not apply"),
        ("--plan-term z", "need --plan-validation"),
    ],
)
def test_bad_flags(data, flags, message):
    result = run("fit", "data.csv", FORMULA, *flags.split())
    assert result.exit_code == 2
    assert message in result.stderr
