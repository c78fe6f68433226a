"""Tests say how they take weights, and are refused where too few units bear on them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

_random = np.random.default_rng(0)
DATA = pd.DataFrame({"x": _random.normal(size=200), "z": _random.integers(0, 2, 200)})
DATA["g"], DATA["s"] = _random.choice(list("abc"), 200), _random.integers(1, 3, 200)
_failure = _random.exponential(1 / np.exp(0.5 * DATA.x + 0.4 * DATA.z))
_loss = _random.exponential(2, 200)
DATA = DATA.assign(t=np.minimum(_failure, _loss), e=(_failure <= _loss) * 1, whole=200, part=1.5)
FORMULA, ARMS = "Surv(t, e) ~ x + z", "Surv(t, e) ~ z"


def test_whole_weights_are_counts_unless_the_variance_is_robust():
    assert "taken as counts" in repr(js.log_rank_test(ARMS, DATA, weights="whole"))
    assert "taken as counts" in repr(js.kaplan_meier(ARMS, DATA, weights="whole"))
    assert "counts" not in repr(js.log_rank_test(ARMS, DATA))
    test = js.log_rank_test(ARMS, DATA, weights="whole", variance="robust")
    assert test.statistic == pytest.approx(2.092311, abs=1e-6)  # R's coxph(robust = TRUE)$rscore
    assert "sampling weights" in repr(test)
    for estimate in (js.kaplan_meier, js.nelson_aalen):
        robust = estimate(ARMS, DATA, weights="whole", variance="robust").at(1)
        assert_allclose(
            robust["survival_se"], estimate(ARMS, DATA, weights="part").at(1)["survival_se"]
        )
    with pytest.raises(js.DataError, match="need the robust variance"):
        js.log_rank_test(ARMS, DATA, weights="part", variance="model")


def test_few_clusters_are_pointed_out():
    with pytest.warns(js.FitWarning, match="only 3 clusters") as seen:
        js.log_rank_test(ARMS, DATA, cluster="g")
    assert seen[0].filename == __file__
    assert "3 clusters (too few" in repr(js.kaplan_meier(ARMS, DATA, cluster="g"))


@pytest.mark.parametrize("function", [js.log_rank_test, js.kaplan_meier, js.nelson_aalen])
def test_a_code_for_missing_values_makes_no_group(function):
    coded = DATA.assign(z=DATA.z.mask(DATA.index < 9, 99))
    with pytest.warns(js.FitWarning, match="9 "):
        found = function(ARMS, coded, missing={"z": 99})
    assert_allclose(found.table, function(ARMS, DATA[9:]).table)


@pytest.mark.parametrize("groups", ["g", "g + z"])
def test_a_log_rank_test_needs_more_clusters_than_degrees_of_freedom(groups):
    with pytest.raises(js.DataError, match=r"clusters \(2\)"):
        js.log_rank_test(f"Surv(t, e) ~ {groups}", DATA, cluster="s")


def test_joint_tests_on_too_few_clusters_are_refused(tmp_path):
    with pytest.warns(js.FitWarning, match="only 2 clusters"):
        fit = js.fit(FORMULA, DATA, cluster="s")
    fit.save(tmp_path / "fit.json")
    for test in (
        fit.test,
        js.load(tmp_path / "fit.json").test,
        lambda: fit.test(contrasts=[[1, 1], [1, -1]]),
        lambda: fit.test(kind="score"),
    ):
        with pytest.raises(js.DataError, match="singular"):
            test()
    assert fit.test("x")["statistic"]["x"] == pytest.approx((fit.coef / fit.se)["x"] ** 2)
    without_variance = np.linalg.eigh(fit.cov)[1][:, 0]
    assert fit.contrast(without_variance)[["se", "p_value"]].isna().all(axis=None)
    with pytest.raises(js.DataError, match="singular"):
        fit.test(contrasts=without_variance)


def test_a_joint_test_on_too_few_replicates_is_refused():
    with pytest.raises(js.DataError, match=r"singular, of rank 1.*2 replicates"):
        js.fit(FORMULA, DATA, variance=js.Bootstrap(2)).test()


def test_a_term_that_varies_in_one_cluster_has_no_interval_or_p_value():
    with pytest.warns(js.FitWarning) as seen:
        fit = js.fit(f"{ARMS} + strata(s)", DATA.assign(z=DATA.z * (DATA.s == 1)), cluster="s")
    assert any("no variance for 'z'" in str(own.message) for own in seen)
    row = next(line for line in fit.summary().splitlines() if line.startswith("z"))
    assert row.split()[-2:] == ["-", "-"]
    with pytest.raises(js.DataError, match="singular"):
        fit.test()


def test_a_contrast_that_others_imply_adds_nothing():
    fit = js.fit(FORMULA, DATA)
    joint = fit.test(contrasts=[[1, 0], [0, 1], [1, -1]]).iloc[-1]
    assert joint["df"] == 2
    assert joint["statistic"] == pytest.approx(fit.coef @ np.linalg.solve(fit.cov, fit.coef))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": "part", "variance": "model"}, "has sampling weights"),
        ({"weights": "whole", "variance": "robust"}, "takes weights as sampling weights"),
        ({"cluster": "x", "variance": "model"}, "has clusters"),
    ],
)
def test_a_refused_likelihood_ratio_test_names_the_cause(options, cause):
    with pytest.raises(js.DataError, match=cause):
        js.fit(FORMULA, DATA, **options).test(kind="likelihood-ratio")
