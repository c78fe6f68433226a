"""Grids, random numbers, summaries and folders."""

import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxsurv as js
from jaxsurv.scenarios import Custom, Misclassification, TimeError
from tests import REFERENCE
from tests.simulation.toy import fussy, known_sd, normal

GRID = {"mean": [0, 0.5], "sd": [1, 2]}
STORED = REFERENCE / "stored" / "sweep"


def run(grid=GRID, estimators=(known_sd,), **options):
    return js.sweep(normal, grid, estimators, **{"replicates": 50} | options)


def test_the_summary_against_theory_and_its_errors_against_repeated_studies():
    # Each of these cells is an independent copy of one study.
    summary = run({"mean": 0.4 + 1e-9 * np.arange(200)}, replicates=256).summary()
    power = stats.norm.sf(1.96 - 2) + stats.norm.cdf(-1.96 - 2)
    theory = {"bias": 0, "empirical_variance": 0.04, "mse": 0.04, "coverage": 0.95, "power": power}
    for name, value in theory.items():
        error = np.sqrt((summary[f"{name}_mc_se"] ** 2).mean())
        assert abs(summary[name].mean() - value) < 4 * error / np.sqrt(200)
        assert summary[name].std() == pytest.approx(error, rel=0.2)
    assert_allclose(summary["model_variance"], 0.04)


def test_a_replicate_depends_only_on_the_seed_its_cell_and_its_index():
    whole = run().replicates
    assert_frame_equal(run(chunk_size=7).replicates, whole, check_exact=True)
    alone = run([{"mean": 0.5, "sd": 2}], replicates=9).replicates["estimate"]
    assert alone.tolist() == whole.query("cell == 3")["estimate"][:9].tolist()
    assert js.simulate(Custom(normal, sd=2), replicate=8)["y"].mean() == pytest.approx(alone[8])
    assert not np.isin(run(seed=1).replicates["estimate"], whole["estimate"]).any()
    assert (whole["estimate"] - whole["truth"]).round(9).is_unique


def test_a_grid_of_one_shape_is_traced_once_and_assumed_values_share_data():
    traces = []

    def counting(data, scenario):
        traces.append(scenario.n)
        return known_sd(data, scenario)

    result = run({"n": [10, 20], ("mean", "sd"): [(0, 1), 3], "assumed_sd": [1, 2]}, [counting])
    assert sorted(traces) == [10, 20]
    first, second = (result.replicates.query(f"cell == {cell}") for cell in (2, 3))
    assert result.cells.loc[3].tolist() == [10, 3, 3, 2]
    assert_allclose(first[["estimate", "se"]] * [1, 2], second[["estimate", "se"]])


def test_failures_are_kept_counted_and_drawn():
    with pytest.warns(js.FitWarning, match=r"'fussy' failed in \d+ of 200 .*no estimate"):
        result = run(estimators=[known_sd, fussy])
    table, summary = result.replicates.query("estimator == 'fussy'"), result.summary()[1::2]
    failed = table["status"] != "converged"
    assert len(table) == 200
    assert table["estimate"].isna().equals(failed)
    assert summary["failed"].tolist() == failed.groupby(table["cell"]).sum().tolist()
    rejected = table["estimate"].abs() > 1.959964 * table["se"]
    assert_allclose(summary["power"], rejected.groupby(table["cell"]).mean())
    figure = result.plot("coverage", x="sd")
    assert [axes.get_title() for axes in figure.axes] == ["mean 0.0", "mean 0.5"]
    assert list(figure.axes[1].containers[1].lines[0].get_ydata()) == list(summary["coverage"][2:])


def test_a_folder_resumes_grows_and_refuses_another_study(tmp_path):
    folder, whole = tmp_path / "study", run().replicates
    run(folder=folder, replicates=30, chunk_size=8)
    (folder / "chunks" / "1-8-16.npz").unlink()
    with pytest.warns(js.FitWarning, match="lacks 8 replicates"):
        assert js.load(folder).summary()["replicates"].tolist() == [30, 22, 30, 30]
    kept = (folder / "chunks" / "0-0-8.npz").stat().st_mtime_ns
    assert_frame_equal(run(folder=folder, chunk_size=11).replicates, whole, check_exact=True)
    assert_frame_equal(js.load(folder).replicates, whole, check_exact=True)
    assert (folder / "chunks" / "0-0-8.npz").stat().st_mtime_ns == kept
    assert len(run(folder=folder, replicates=5).replicates) == 20

    def edited(data, scenario):
        return jnp.median(data["y"]), 0.2

    edited.__name__ = "known_sd"
    for options, reason in (
        ({"seed": 1}, "its 'seed' is 0, not 1"),
        ({"grid": {"mean": [0, 0.5]}}, "its 'values'"),
        ({"estimators": [fussy]}, "its 'estimators'"),
        ({"estimators": [edited], "replicates": 99}, "the code now gives other results"),
    ):
        with pytest.raises(js.DataError, match=f"holds a different study: {reason}"):
            run(folder=folder, **options)
    assert json.loads((folder / "study.json").read_text())["replicates"] == 50
    with pytest.raises(js.DataError, match="holds files, but no sweep"):
        run(folder=tmp_path)
    (folder / "chunks" / "0-0-8.npz").write_bytes(b"PK")
    with pytest.raises(js.DataError, match=r"0-0-8\.npz.* is damaged"):
        run(folder=folder)


def test_a_folder_of_format_version_1_opens_and_resumes(tmp_path):
    """It stands for what users have stored, so never write it again."""
    assert json.loads((STORED / "study.json").read_text())["version"] == 1
    stored = js.load(STORED).replicates
    shutil.copytree(STORED, tmp_path / "copy")
    options = {"replicates": 8, "seed": 3, "folder": tmp_path / "copy"}
    grown = js.sweep(Misclassification(n=200), {"prevalence": [0.3, 0.5]}, ["naive"], **options)
    assert_frame_equal(grown.replicates.query("replicate < 4").reset_index(drop=True), stored)
    assert len(stored) == 8


@pytest.mark.slow
def test_the_sample_size_is_that_of_the_formula():
    found = js.sample_size(Custom(normal, mean=0.1), known_sd, power=0.9, replicates=4000)
    exact = (stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) ** 2 / 0.1**2
    assert abs(found.n - exact) < 4 * found.mc_se < 0.1 * exact
    with pytest.raises(js.DataError, match="No n from 10 to largest = 400"):
        js.sample_size(Custom(normal, mean=3), fussy, replicates=500, largest=400)
    with pytest.raises(js.DataError, match="is zero"):
        js.sample_size(Custom(normal, mean=0), known_sd, replicates=100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run({"sdd": [1]}), "Did you mean 'sd'"),
        (lambda: run({"sd": []}), "no values for 'sd'"),
        (lambda: run({"sd": [1, 1.0]}), "twice"),
        (lambda: run({"assumed_n": [3]}), "cannot be assumed"),
        (lambda: run(replicates=0), "at least 1"),
        (lambda: run(replicates=10**9), "the limit is"),
        (lambda: run(estimators=[known_sd, known_sd]), "Two estimators"),
        (lambda: run(estimators=[lambda data, scenario: data["y"]]), "must return"),
        (lambda: run(estimators=[lambda data, scenario: np.array(data["y"])]), "pure JAX"),
        (lambda: js.simulate(lambda key: {"y": jnp.ones(3)}), "two dictionaries"),
        (lambda: js.sweep(TimeError, None, ["weighted"]), "has no estimator 'weighted'"),
        (lambda: js.sweep(TimeError, None, {"a": {"ties": "none"}}), "ties must be"),
        (lambda: js.sweep(TimeError, {"distribution": ["gamma"]}), "'uniform' or 'normal'"),
        (lambda: Misclassification(n=10.5), "a whole number"),
        (lambda: Misclassification(prevalence=25), "above 0 and below 1"),
        (lambda: Misclassification(sensitivity=0.1), "must exceed 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(js.DataError, match=message):
        call()
