"""Bias analysis and joint corrections on the command line."""

import json
import shlex

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv._cli import bias, translate
from tests.cli.test_command_line import run
from tests.results.bias.test_bias import WILMS, on_wilms

RATES = "--misclassified instit --sensitivity 0.72 --specificity 0.98 --ties breslow"


@pytest.fixture
def command(wilms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wilms.to_csv("wilms.csv", index=False)
    return lambda flags: run("fit", "wilms.csv", WILMS, *shlex.split(f"{RATES} {flags}"))


def test_a_grid_with_its_gradient_tipping_point_table_and_plot(command, wilms, tmp_path):
    result = command(
        "--grid sensitivity=0.6:0.9:3 --grid specificity=0.8,0.95,0.99 --out grid.csv "
        "--plot grid.png --error-gradient --tipping-point instit --vary specificity=0.92:1 "
        "--null 1.6 --json"
    )
    found, fit = json.loads(result.stdout), on_wilms(wilms)
    assert found["bias_counts"] == [{"points": 9, "infeasible": 3, "failed": 0}]
    assert_allclose(pd.DataFrame(found["error_gradient"]).set_index("term"), fit.error_gradient)
    tipping = fit.tipping_point("instit", "specificity", between=(0.92, 1), null=1.6)
    assert found["tipping_points"][0]["tipping_point"] == pytest.approx(tipping["tipping_point"][0])
    grid = fit.bias_grid(sensitivity=[0.6, 0.75, 0.9], specificity=[0.8, 0.95, 0.99])
    assert_allclose(pd.read_csv("grid.csv")["upper"], grid.table["upper"])
    assert (tmp_path / "grid.png").read_bytes().startswith(b"\x89PNG")


def test_draws(command, wilms):
    result = command("--draw sensitivity=beta(72,28) --bias-draws 20 --seed 3 --out draws.csv")
    assert "bias_lower" in result.stdout
    draws = on_wilms(wilms).bias_draws(sensitivity=stats.beta(72, 28), draws=20, seed=3)
    assert_allclose(pd.read_csv("draws.csv")["total"], draws.table["total"])


@pytest.mark.parametrize(
    ("text", "mean"), [("uniform(1,3)", 2), ("triangular(0,0,3)", 1), ("trapezoid(1,2,3,4)", 2.5)]
)
def test_distributions(text, mean):
    assert bias._distribution(text).mean() == pytest.approx(mean)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--grid 0.6:0.9:3", "NAME="),
        ("--grid sensitivity=0.6:0.9", "FIRST:LAST:COUNT"),
        ("--draw sensitivity=uniform(0.9,0.6)", "limits in order"),
        ("--grid sensitivity=0.7 --draw specificity=beta(9,1)", "not both"),
        ("--bias-draws 10", "--bias-draws does not apply"),
        ("--vary sensitivity", "--vary does not apply"),
        ("--sd 1", "--sd does not apply"),
        (
            "--mismeasured age --truth histol",
            "--truth misclassified:histol or --truth mismeasured:",
        ),
        ("--device gpu:x", "device must be"),
    ],
)
def test_refusals(command, flags, complaint):
    result = command(flags)
    assert result.exit_code == 2
    assert complaint in result.stderr


def test_a_prefix_says_which_error_an_option_describes():
    def read(formula, **given):
        options = translate.Options(given)
        errors = translate.read_errors(options, formula, str)
        options.finish()
        return list(map(repr, errors))

    assert read(
        "Visits(id, visit, result) ~ c + x",
        misclassified=["c"],
        mismeasured=["x"],
        sensitivity=["test:0.7", "misclassified:0.8"],
        specificity=["misclassified:0.9", "test:0.97"],
        sd=["0.5"],
    ) == [
        "Misclassified('c', sensitivity=0.8, specificity=0.9)",
        "Mismeasured('x', sd=0.5)",
        "ImperfectTest(sensitivity=0.7, specificity=0.97)",
    ]
    both = {"mismeasured": ["x"], "time_noise": True, "sd": ["mismeasured:0.5", "time:2"]}
    assert read("Surv(t, d) ~ x", **both, time_berkson=True) == [
        "Mismeasured('x', sd=0.5)",
        repr(js.TimeNoise(2.0, berkson=True)),
    ]
