"""Plots, notebook tables, and the analysis commands."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from tests.results.stored import NEW
from tests.results.test_against_r import PATIENTS, VET, VETERAN, model
from tests.results.test_saved_fits import STORED


def run(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_the_forest_plot_shows_both_fits():
    fit = js.load(STORED / "misclassified.json")
    (axes,) = fit.plot().axes
    points = [bars.lines[0].get_xdata()[0] for bars in axes.containers]
    assert_allclose(np.log(points), [fit.coef.item(), fit.naive.coef.item()])
    assert [text.get_text() for text in axes.get_legend().texts] == ["corrected-score", "naive"]


@pytest.mark.parametrize("name", ["misclassified", "spline", "visits"])
def test_curves_show_both_fits_with_bands(name):
    fit = js.load(STORED / f"{name}.json")
    (axes,) = fit.plot("survival", NEW).axes
    assert [line.get_linestyle() for line in axes.lines] == ["-", "--"] * 2
    assert len(axes.collections) == 4
    time, survival = (values[-1] for values in axes.lines[2].get_data())
    assert survival == pytest.approx(fit.predict_survival(NEW, [time]).iloc[1, 0])
    logs = fit.plot("log-cumulative-hazard", NEW).axes[0].lines[2].get_ydata()
    assert logs[-1] == pytest.approx(np.log(-np.log(survival)))


def test_users_text_is_shown_as_it_is():
    names = {"large": "<script>$\\bad{$", "adeno": "!_x"}
    data = VET.assign(celltype=VET.celltype.replace(names))
    fit, curves = (own("Surv(time, status) ~ celltype", data) for own in (js.fit, js.kaplan_meier))
    for shown in (
        fit,
        fit.summary(),
        curves,
        js.log_rank_test("Surv(time, status) ~ celltype", data),
    ):
        assert "<script>" not in shown._repr_html_()
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<table" in shown._repr_html_()
    assert curves.plot()._repr_png_().startswith(b"\x89PNG")


def test_fit_save_and_predict(tmp_path):
    VET.to_csv(tmp_path / "vet.csv", index=False)
    PATIENTS.assign(name=["=cmd()", "[red]b[/red]"], id=["007", "010"]).to_csv(
        tmp_path / "new.csv", index=False
    )
    saved, picture, table = (tmp_path / name for name in ("fit.json", "plot.svg", "out.csv"))
    flags = ["--test", "wald", "--test-proportional", "--concordance", "--json"]
    found = run(
        "fit",
        tmp_path / "vet.csv",
        VETERAN,
        "--save",
        saved,
        "--plot",
        picture,
        "--out",
        table,
        *flags,
    )
    printed, fit = json.loads(found.stdout), model("plain")
    assert printed["tests"][-1]["statistic"] == pytest.approx(fit.test()["statistic"].iloc[-1])
    assert printed["proportional_hazards"][1]["term"] == "karno"
    assert printed["concordance"][0]["se"] == pytest.approx(fit.concordance()["se"])
    assert_allclose(pd.read_csv(table)["coef"], fit.coef)
    assert "<svg" in picture.read_text()
    run("fit", tmp_path / "vet.csv", VETERAN, "--residuals", "martingale", "--out", table)
    assert_allclose(pd.read_csv(table)["martingale"], fit.residuals(), atol=1e-12)

    found = run(
        "predict", saved, tmp_path / "new.csv", "--times", "30,90", "--keep", "name", "--out", table
    )
    assert "[red]b[/red]" in found.stdout
    written = pd.read_csv(table)
    assert written["name"][0] == "'=cmd()"
    assert_allclose(
        written["survival_upper"], js.load(saved).predict(PATIENTS, [30, 90])["survival_upper"]
    )
    medians = json.loads(
        run("predict", saved, tmp_path / "new.csv", "--json", "--keep", "id").stdout
    )
    assert [row["id"] for row in medians] == ["007", "010"]
    assert [row["time"] for row in medians] == fit.predict_median(PATIENTS).tolist()

    assert "already used" in run("fit", table, VETERAN, "--out", table, code=2).stderr
    assert "must end in" in run("fit", table, VETERAN, "--plot", tmp_path / "a.x", code=2).stderr
    assert "not a saved fit" in run("predict", table, table, code=2).stderr


def test_the_curves_command(tmp_path):
    VET.to_csv(tmp_path / "vet.csv", index=False)
    command = "curves", tmp_path / "vet.csv", "Surv(time, status) ~ trt"
    printed = run(*command, "--test", "log-rank", "--plot", tmp_path / "km.png").stdout
    assert "chi-squared 0.008227 on 1 df" in printed
    assert (tmp_path / "km.png").read_bytes().startswith(b"\x89PNG")
    rows = json.loads(run(*command, "--nelson-aalen", "--times", "100", "--json").stdout)
    expected = js.nelson_aalen(command[2], VET).at(100)["cumulative_hazard"]
    assert_allclose([row["cumulative_hazard"] for row in rows], expected)
