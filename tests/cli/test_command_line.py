"""The command line gives what the library gives."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from tests.estimators.misclassified import designs

RATES = {"sensitivity": 0.8, "specificity": 0.9}
MATRIX = [[0.9, 0.1], [0.2, 0.8]]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def data(tmp_path, monkeypatch):
    rng = np.random.default_rng(14)
    data = designs.with_replicates(rng, designs.cohort(rng, 500, discrete=True), 0.9)
    data = designs.validated(rng, data, 0.5).assign(time=np.ceil(100 * data.time))
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    data.dropna(subset="true").to_csv("outside.csv", index=False)
    pd.DataFrame(MATRIX).iloc[::-1].to_csv("matrix.csv")
    (tmp_path / "own.py").write_text(
        "def rates(p):\n    return [[1 - p[0], p[0]], [p[0], 1 - p[0]]]\n"
    )
    return data


@pytest.mark.parametrize(
    ("flags", "error", "options"),
    [
        ("--sensitivity 0.8 --specificity 0.9", RATES, {}),
        (
            "--sensitivity 0.8+-0.05 --specificity 0.9",
            RATES | {"sensitivity": js.Estimate(0.8, se=0.05)},
            {},
        ),
        ("--sensitivity 0.9 --specificity 0.8 --positive 0", RATES, {}),
        ("--matrix 0.9,0.1;0.2,0.8", RATES, {}),
        ("--matrix matrix.csv", RATES, {}),
        ("--matrix own.py:rates --parameters 0.1", {"sensitivity": 0.9, "specificity": 0.9}, {}),
        (
            "--sensitivity 0=0.8,1=0.9 --specificity 0.9 --by z",
            {"sensitivity": {0: 0.8, 1: 0.9}, "specificity": 0.9, "by": "z"},
            {},
        ),
        ("--matrix 0=matrix.csv --matrix 1=[[0.9,0.1],[0.2,0.8]] --by z", RATES, {}),
        ("--truth true", {"truth": "true"}, {}),
        (
            "--truth true --validation outside.csv",
            {"truth": "true", "validation": "outside.csv"},
            {},
        ),
        ("--replicates x2,x3", {"replicates": ["x2", "x3"]}, {}),
        (
            "--truth true --method hybrid --hybrid-main weighted-km",
            {"truth": "true"},
            {"method": js.Hybrid("weighted-km")},
        ),
    ],
)
@pytest.mark.slow
def test_misclassification_flags(data, flags, error, options):
    result = run(
        "fit", "data.csv", designs.FORMULA, "--json", "--misclassified", "x", *flags.split()
    )
    found, expected = (
        json.loads(result.stdout),
        js.fit(**designs.study(data, options=options, **error)),
    )
    assert result.exit_code == 0
    assert found["coef"] == pytest.approx(expected.coef.to_dict())
    assert found["se"] == pytest.approx(expected.se.to_dict())
    assert found["naive"]["coef"] == pytest.approx(expected.naive.coef.to_dict())


@pytest.mark.slow
def test_two_columns_with_independent_errors(data):
    formula, flags = "Surv(time, event) ~ x + second", "--misclassified x --misclassified second"
    expected = js.fit(formula, data, error=js.Misclassified(["x", "second"], **RATES))
    for rates in ("--sensitivity 0.8 --specificity 0.9", "--matrix matrix.csv --matrix matrix.csv"):
        result = run("fit", "data.csv", formula, "--json", *flags.split(), *rates.split())
        assert json.loads(result.stdout)["coef"] == pytest.approx(expected.coef.to_dict())


def test_warnings_go_to_standard_error_and_brackets_survive(data):
    data["arm"] = np.where(data.z, "b[/bold]\x1b[2J", "a")
    data.to_csv("data.csv", index=False)
    result = run("fit", "data.csv", "Surv(time, event) ~ arm + true")
    assert r"arm[T.b[/bold]\x1b[2J]" in result.stdout
    assert result.stderr.startswith("Warning: Left out")


def test_a_failed_fit_has_its_own_exit_code_and_valid_json(data):
    result = run("fit", "data.csv", "Surv(time, event) ~ x + event", "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["converged"], found["se"]["event"]) == (3, False, None)
    assert "'event' has no finite estimate" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sensitivity 0.8 --specificity 0.9", "--sensitivity does not apply"),
        ("--misclassified x --sensitivity 0.8 --specificity high", "must be a number"),
        ("--misclassified x --matrix absent.csv", "Cannot read the matrix"),
        ("--relative-risk own.py:absent", "defines a function 'absent'"),
        ("--variance robust --bootstrap 50", "--bootstrap does not apply"),
    ],
)
def test_bad_flags(data, flags, message):
    result = run("fit", "data.csv", designs.FORMULA, *flags.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_bad_input_shows_no_traceback(data):
    command = [sys.executable, "-m", "jaxsurv", "fit", "data.csv", "Surv(tme, event) ~ x"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2
    assert result.stderr.endswith("There is no column 'tme' in the data. Did you mean 'time'?\n")
    assert "Traceback" not in result.stderr


def test_help_imports_nothing_heavy():
    code = "import sys, jaxsurv._cli; print({'jax', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_wilms_example_prints_a_call_that_repeats_it(wilms, tmp_path, monkeypatch):
    lines = run("example", "wilms").stdout.splitlines()
    ratios = [
        line.split()[-4] for line in lines if line.startswith(("naive", "corrected", "central"))
    ]
    assert ratios == ["3.78", "5.16", "5.40", "4.87"]
    monkeypatch.chdir(tmp_path)
    wilms.assign(central=wilms.histol.where(wilms["in.subcohort"])).to_csv("wilms.csv")
    for call, ratio in zip(lines[-2:], ratios[1:3], strict=True):
        found = json.loads(run(*shlex.split(call)[1:], "--json").stdout)
        assert f"{np.exp(found['coef']['instit']):.2f}" == ratio


@pytest.mark.parametrize(
    ("left", "flags", "error", "options"),
    [
        (
            "Surv",
            "--mismeasured z --sd 0.3+-0.1",
            js.Mismeasured("z", sd=js.Estimate(0.3, se=0.1)),
            {},
        ),
        (
            "Surv",
            "--mismeasured z --sd x --berkson --relative",
            js.Mismeasured("z", sd="x", berkson=True, relative=True),
            {},
        ),
        (
            "Surv",
            "--mismeasured a,b --replicates a2,a3 --replicates b2,b3",
            js.Mismeasured(["a", "b"], replicates=[["a2", "a3"], ["b2", "b3"]]),
            {},
        ),
        (
            "Surv",
            "--mismeasured z --truth true "
            "--method simex --draws 50 --levels 1,2,3 --extrapolation linear",
            js.Mismeasured("z", truth="true"),
            {"method": js.Simex(draws=50, levels=(1.0, 2.0, 3.0), extrapolation="linear")},
        ),
        (
            "Surv",
            "--earlier x --later 1 --bootstrap 50",
            js.TimeWindow("x", 1.0),
            {"variance": js.Bootstrap(50)},
        ),
        (
            "Surv",
            "--delay x --by z --percentile 90",
            js.TimeWindow(delay="x", by="z", percentile=90.0),
            {},
        ),
        (
            "Surv",
            "--earlier 2 --censoring-covariates",
            js.TimeWindow(2.0, censoring_covariates=True),
            {},
        ),
        (
            "Surv",
            "--time-noise --sd 2 --censoring-covariates",
            js.TimeNoise(2.0, censoring_covariates=True),
            {},
        ),
        (
            "Surv",
            "--time-noise --sd 2 --mean 0 --berkson",
            js.TimeNoise(2.0, 0.0, berkson=True),
            {},
        ),
        (
            "Visits",
            "--sensitivity-by-lag 0.5,0.9 --specificity x --negative-predictive 0.95",
            js.ImperfectTest(
                specificity="x", sensitivity_by_lag=[0.5, 0.9], negative_predictive=0.95
            ),
            {},
        ),
        ("Visits", "--latent-class", js.ImperfectTest(latent_class=True), {}),
    ],
)
def test_flags_of_the_other_errors(data, monkeypatch, left, flags, error, options):
    received = {}

    def fit(**arguments):
        received.update(arguments)
        raise js.DataError("received")

    monkeypatch.setattr(js, "fit", fit, raising=False)
    assert "received" in run("fit", "data.csv", f"{left}(a, b) ~ z", *flags.split()).stderr
    assert repr(received["error"]) == repr([error])
    assert {name: received[name] for name in options} == options


@pytest.mark.parametrize(
    ("formula", "flags", "error"),
    [
        (designs.FORMULA, "--mismeasured z --sd 0.1", js.Mismeasured("z", sd=0.1)),
        (designs.FORMULA, "--earlier 3 --later 1", js.TimeWindow(3, 1)),
        (
            "Visits(id, visit, event) ~ z",
            "--sensitivity 0.9 --specificity 0.95",
            js.ImperfectTest(0.9, 0.95),
        ),
    ],
)
@pytest.mark.slow
def test_json_for_the_other_errors(data, formula, flags, error):
    data = data.assign(id=data.index, visit=1, z=data.z + data.index % 7 / 7)
    data.to_csv("data.csv", index=False)
    found = json.loads(run("fit", "data.csv", formula, "--json", *flags.split()).stdout)
    assert found["coef"] == pytest.approx(js.fit(formula, data, error=error).coef.to_dict())
    assert found["naive"]["converged"]


def test_a_fit_that_does_not_converge_says_what_it_skips(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"time": range(1, 9), "event": 1, "x": [1] * 4 + [0] * 4}).to_csv("data.csv")
    result = run("fit", "data.csv", "Surv(time, event) ~ x", "--out", "coef.csv", "--concordance")
    assert result.exit_code == 3
    assert not (tmp_path / "coef.csv").exists()
    assert "did not converge, so --out is skipped: 'coef.csv' was not written" in result.stderr
    assert "--concordance is skipped" in result.stderr
    assert "--plot" not in result.stderr
