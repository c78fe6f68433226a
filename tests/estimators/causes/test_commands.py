"""The command line gives what the library gives."""

import json
import shlex

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.cli.test_command_line import run

ALL = "Surv(time, cause) ~ x + z"
FLAGS = "--misclassified-cause cause --sensitivity 0.8 --specificity 0.85 --positive tumour"
ERROR = js.MisclassifiedCause("cause", sensitivity=0.8, specificity=0.85, positive="tumour")


@pytest.fixture
def table(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = {0: "alive", 1: "tumour", 2: "other"}
    table = small.assign(cause=small.cause.map(words), review=small.review.map(words))
    table.to_csv("data.csv", index=False)
    table[:2].to_csv("new.csv", index=False)
    return table


def printed(line):
    result = run(*shlex.split(line), "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_incidence(table, tmp_path):
    formula = "Surv(time, cause) ~ x"
    found = printed(f"incidence data.csv '{formula}' {FLAGS} --times 2,4 --plot curves.png")
    expected = js.cumulative_incidence(formula, table, error=ERROR).at([2, 4])
    pd.testing.assert_frame_equal(pd.DataFrame(found), expected, check_dtype=False)
    assert (tmp_path / "curves.png").exists()
    plain = run("incidence", "data.csv", formula, "--censored", "alive,other")
    assert "Causes: 'tumour'. Censored: 'alive', 'other'." in plain.stdout


@pytest.mark.slow
def test_every_cause_and_its_saved_risks(table):
    fits = js.fit_causes(ALL, table, error=ERROR)
    found = printed(f"causes data.csv '{ALL}' {FLAGS} --new new.csv --times 4 --save fits.json")
    expected = fits.predict(table[:2], 4)
    assert_allclose(pd.DataFrame(found)[["risk", "risk_se"]], expected[["risk", "risk_se"]])
    again = pd.DataFrame(printed("predict fits.json new.csv --times 4 --keep family --plot a.png"))
    assert_allclose(again[["risk", "naive_risk"]], expected[["risk", "naive_risk"]])
    coefficients = pd.DataFrame(printed(f"causes data.csv '{ALL}' {FLAGS}"))
    assert_allclose(coefficients.coef, fits.coef.T.stack())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize(
    ("flags", "error"),
    [
        (FLAGS, ERROR),
        (
            "--misclassified-cause cause --truth review --sampling random --censored alive",
            js.MisclassifiedCause("cause", truth="review", sampling="random"),
        ),
        (
            "--misclassified-cause cause --matrix 'cause:0.85,0.15;0.2,0.8' --misclassified x "
            "--matrix 'misclassified:0.9,0.1;0.1,0.9'",
            [ERROR, js.Misclassified("x", sensitivity=0.9, specificity=0.9)],
        ),
    ],
)
def test_one_cause(table, flags, error):
    formula = 'Surv(time, cause == "tumour") ~ x + z'
    found = printed(f"fit data.csv '{formula}' {flags}")
    assert found["se"] == pytest.approx(js.fit(formula, table, error=error).se.to_dict())


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        (f"incidence data.csv '{ALL}' --sensitivity 0.8", "--sensitivity does not apply"),
        (f"incidence data.csv '{ALL}' --censored lost", "code for censoring"),
        (f"causes data.csv '{ALL}' --times 4", "--new FILE goes with"),
        (f"causes data.csv '{ALL}' --out data.csv", "already used"),
    ],
)
def test_bad_input(table, line, complaint):
    result = run(*shlex.split(line))
    assert (result.exit_code, complaint in result.stderr) == (2, True)
