"""How checks are shown and kept, and what a default that has moved can still do."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from tests.studies.designs_mismeasured import DESIGNS, LINEAR


def simulate(name):
    return DESIGNS[name].simulate(np.random.default_rng(0), 2000)


@pytest.fixture(scope="module")
def moved():
    data, error = simulate("log-normal truth")
    return js.fit(LINEAR, data, error=error)


def test_a_saved_fit_keeps_its_checks(moved, tmp_path):
    moved.save(tmp_path / "fit.json")
    for copy in js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(moved)):
        pd.testing.assert_frame_equal(copy.checks, moved.checks)
        assert copy.summary() == moved.summary()


def test_the_plot_has_each_effect_in_standard_errors(moved):
    (axes,) = moved.plot("checks").axes
    points = np.vstack([line.get_xydata() for line in axes.lines if line.get_marker() != "None"])
    effects = moved.checks.effect / moved.se[moved.checks.term].to_numpy()
    assert dict(points[:, ::-1]) == pytest.approx(effects.to_dict())
    assert axes.get_yticklabels()[0].get_text().startswith("calibration: the true 'w' is normal")


def test_a_fit_without_error_has_no_checks(moved):
    assert moved.naive.checks.empty
    with pytest.raises(js.DataError, match="nothing to plot"):
        moved.naive.plot("checks")


def test_the_command_line_prints_the_checks(moved, tmp_path):
    simulate("log-normal truth")[0].to_csv(tmp_path / "cohort.csv", index=False)
    flags = ["--mismeasured", "w", "--replicates", "w2", "--json"]
    result = CliRunner().invoke(app, ["fit", str(tmp_path / "cohort.csv"), LINEAR, *flags])
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(result.stdout)["checks"]), moved.checks)


def test_what_the_chosen_method_lacks_comes_from_the_usual_one_with_a_warning():
    data, error = simulate("common events, assigned dose")
    default = js.fit(LINEAR, data, error=error)
    with pytest.warns(js.FitWarning, match="events are rare"):
        usual = js.fit(LINEAR, data, error=error, method="induced")
    assert default.method == "likelihood"
    with pytest.warns(js.FitWarning, match="for the usual fit by 'induced'"):
        assert default.residuals("schoenfeld").equals(usual.residuals("schoenfeld"))
    with pytest.raises(js.DataError, match="kind must be"):
        default.residuals("deviant")
