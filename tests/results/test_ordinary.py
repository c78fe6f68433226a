"""Analyses of ordinary fits for which R has no answer: by hand, by brute force, by invariance."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxsurv as js
from jaxsurv._engine.partial_likelihood import step_variance
from tests.results.test_against_r import BY_MONTH, PATIENTS, VET, VETERAN, model

GROUPS = "Surv(month, status) ~ trt"
REPEATED = VET.loc[VET.index.repeat(VET["count"])]


def by_every_order(data, coef):
    risk, total = np.exp(data[["trt", "karno", "age"]].to_numpy() @ coef), 0.0
    for time in np.unique(data.time[data.status == 1]):
        fails = ((data.time == time) & (data.status == 1)).to_numpy()
        rest = risk[(data.time >= time).to_numpy() & ~fails].sum()
        orders = np.array(list(itertools.permutations(risk[fails])))
        total += np.log((orders / (rest + orders.cumsum(axis=1))).prod(axis=1).sum())
    return total


def test_the_marginal_likelihood_sums_over_every_order():
    fit = js.fit(VETERAN, VET, ties="marginal")
    assert fit.loglik == pytest.approx(by_every_order(VET, fit.coef.to_numpy()), abs=1e-8)
    for shift in np.diag(fit.se) * 1e-3:
        up, down = (by_every_order(VET, fit.coef.to_numpy() + own) for own in (shift, -shift))
        assert abs(up - down) < 1e-8
        assert 2 * fit.loglik - up - down == pytest.approx(
            shift @ np.linalg.inv(fit.cov) @ shift, rel=1e-3
        )


def test_the_marginal_likelihood_of_a_thousand_ties():
    outlives = np.arange(137) % 14 == 0
    rows = VET.assign(month=1 + outlives * VET.month, status=1, count=np.where(outlives, 1, 8))
    fit = js.fit(BY_MONTH, rows, ties="marginal", weights="count")
    risk, total = np.exp(rows[fit.coef.index].to_numpy() @ fit.coef.to_numpy()), 0.0
    for month in np.unique(rows.month[rows.status == 1]):
        fails = ((rows.month == month) & (rows.status == 1)).to_numpy()
        rest = (rows["count"] * risk)[(rows.month >= month).to_numpy() & ~fails].sum()
        if rest > 0:

            def log_density(t, fails=fails, rest=rest):
                return rows["count"][fails] @ np.log(-np.expm1(-risk[fails] * t / rest)) - t

            top = optimize.minimize_scalar(lambda t, f=log_density: -f(t), bounds=(1, 2000))
            area = integrate.quad(
                lambda t, f=log_density, top=top: np.exp(f(t) + top.fun),
                0,
                2 * top.x + 60,
                points=[top.x],
            )
            total += np.log(area[0]) - top.fun
    assert fit.loglik == pytest.approx(total, abs=1e-7)


@pytest.mark.parametrize(
    "ties",
    ["breslow", "efron-counts", "marginal", pytest.param("discrete", marks=pytest.mark.slow)],
)
def test_counts_are_repeated_rows(ties):
    counted = js.fit(BY_MONTH, VET, weights="count", ties=ties)
    repeated = js.fit(BY_MONTH, REPEATED, ties=ties.removesuffix("-counts"))
    assert counted.n == len(VET)
    assert_allclose(counted.cov, repeated.cov, rtol=1e-7)
    assert_allclose(
        counted.predict(PATIENTS, [1, 5]), repeated.predict(PATIENTS, [1, 5]), rtol=1e-7
    )
    assert_allclose(counted.concordance(), repeated.concordance(), rtol=1e-7)


def test_counts_are_repeated_rows_without_a_model():
    for estimate, options in (js.kaplan_meier, {}), (js.nelson_aalen, {"ties": "efron"}):
        counted = estimate(GROUPS, VET, weights="count", **options)
        assert_allclose(counted.table, estimate(GROUPS, REPEATED, **options).table)
    counted = js.log_rank_test(GROUPS, VET, weights="count", weighting="wilcoxon")
    repeated = js.log_rank_test(GROUPS, REPEATED, weighting="wilcoxon")
    assert counted.statistic == pytest.approx(repeated.statistic)


def test_the_wilcoxon_test_by_hand():
    # At risk 5, 4, 2 with 3, 2, 1 in arm a; the events are in a, in both, and in a.
    data = pd.DataFrame({"time": [1, 2, 3, 2, 4], "died": [1, 1, 1, 1, 0], "arm": list("aaabb")})
    found = js.log_rank_test("Surv(time, died) ~ arm", data, weighting="wilcoxon")
    score, variance = 5 * 2 / 5 + 0 + 2 / 2, 25 * 6 / 25 + 16 / 3 + 4 / 4
    assert found.statistic == pytest.approx(score**2 / variance)
    assert found.p_value == pytest.approx(stats.chi2.sf(score**2 / variance, 1))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_jackknife_of_nelson_aalen_is_its_derivative(ties):
    data = VET[:40].assign(site=np.arange(40) % 7)

    def curve(weights):
        own = data.assign(share=weights)
        return js.nelson_aalen(
            "Surv(month, status) ~ 1", own, ties=ties, weights="share", cluster="site"
        ).table

    moves = [
        (curve(data.share * (1 + 1e-6 * (data.site == site))) - curve(data.share)) / 1e-6
        for site in range(7)
    ]
    expected = np.linalg.norm([own["cumulative_hazard"] for own in moves], axis=0)
    assert_allclose(curve(data.share)["cumulative_hazard_se"], expected, rtol=1e-4)


def test_curves_between_and_beyond_the_times():
    data = pd.DataFrame({"time": [1, 2, 3, 4], "died": [1, 1, 0, 0]})
    curves = js.kaplan_meier("Surv(time, died) ~ 1", data)
    found = curves.at([0, 1, 2.5, 4, 5])
    assert_allclose(found["survival"], [1, 0.75, 0.5, 0.5, np.nan])
    assert found["at_risk"].tolist() == [4, 4, 2, 1, 0]
    assert_allclose(curves.quantiles([0.25, 0.5, 0.6])["time"], [1.5, 3, np.nan])


def test_a_curve_that_ends_before_others_enter_gets_a_warning():
    data = pd.DataFrame(
        {"start": [0, 2, 2, 2], "stop": [1.0, 3, 4, 5], "arm": list("aabb"), "died": 1}
    )
    data.loc[4] = [0, 1, "b", 1]
    data.loc[5] = [0, 0.5, "b", 1]
    with pytest.warns(js.FitWarning, match="reaches zero at time 1"):
        js.kaplan_meier("Surv(start, stop, died) ~ 1", data)
    with pytest.warns(js.FitWarning, match="reaches zero at time 1"):
        js.log_rank_test("Surv(start, stop, died) ~ arm", data, weighting="peto")


@pytest.mark.parametrize("term", ["strata(age.rank() > 60)", "offset(diagtime.rank() / 50)"])
def test_no_prediction_from_strata_or_offsets_that_read_other_rows(term):
    with pytest.raises(js.DataError, match="depends on other rows"):
        js.fit(f"{VETERAN} + {term}", VET).predict_survival(VET[:1], 100)


def test_contrasts():
    fit = js.fit("Surv(time, status) ~ C(celltype)", VET)
    names = list(fit.coef.index)
    other = js.fit("Surv(time, status) ~ C(celltype, Treatment('large'))", VET)
    found = fit.contrast({"small against large": {names[1]: 1, names[0]: -1}})
    assert_allclose(found[["estimate", "se"]], [[other.coef.iloc[1], other.se.iloc[1]]], rtol=1e-7)
    joint = fit.test(contrasts=[[1, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 2]])
    assert_allclose(joint.loc["(all)"], fit.test().loc["C(celltype)"])


def test_curves_ignore_a_shift_the_order_of_rows_and_absent_levels():
    formula = "Surv(time, status) ~ C(trt) + karno + age + strata(celltype)"
    new = VET.sample(12, random_state=0)
    expected = js.fit(formula, VET).predict(new, [20, 90])
    far = js.fit(formula, VET.eval("karno = karno + 1e6")[::-1])
    assert_allclose(far.predict(new.eval("karno = karno + 1e6"), [20, 90]), expected, rtol=1e-7)
    assert expected["row"].tolist() == new.index.repeat(2).tolist()
    alone = far.predict(new.eval("karno = karno + 1e6")[-1:], [20, 90])
    assert_allclose(alone, expected[-2:], rtol=1e-7)
    assert far.predict(new[:0], [20]).empty


def test_robust_intervals_are_the_jackknife_of_the_curve(monkeypatch):
    data = VET.assign(site=np.arange(137) % 12)

    def fitted(weights):
        return js.fit(VETERAN, data.assign(share=weights), weights="share", cluster="site")

    def hazards(fit):
        return -np.log(fit.predict_survival(PATIENTS, [8, 100, 400]).to_numpy().ravel())

    fit = fitted(data.share)
    moves = [hazards(fitted(data.share * (1 + 1e-6 * (data.site == own)))) for own in range(12)]
    expected = np.linalg.norm(np.array(moves) - hazards(fit), axis=0) / 1e-6
    fit.residuals()  # a fit that has been used must pickle too
    for own in (fit, fitted(1000 * data.share), pickle.loads(pickle.dumps(fit))):
        assert_allclose(
            own.predict(PATIENTS, [8, 100, 400])["cumulative_hazard_se"], expected, rtol=1e-4
        )
    monkeypatch.setattr(step_variance, "_MOST_KNOTS", 64)
    thinned = fitted(data.share).predict(PATIENTS, [8, 100, 400])
    assert_allclose(thinned["cumulative_hazard_se"], expected, rtol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("everything").test(kind="likelihood-ratio"), "needs a likelihood of indep"),
        (lambda: model("plain").test(terms="karnofsky"), "Did you mean 'karno'"),
        (lambda: model("plain").contrast({"trt": 0}), "not all zero"),
        (lambda: model("plain").contrast([1, 2]), "row of 3 finite"),
        (lambda: model("plain").residuals("deviance"), "must be one of"),
        (lambda: model("plain").predict_quantiles(PATIENTS, 50), "between 0 and 1"),
        (lambda: model("plain").predict(pd.concat([VET] * 2000), np.arange(1e6)), "would need"),
        (lambda: js.fit(VETERAN, VET, ties="exact"), "two exact rules"),
        (lambda: js.fit(VETERAN, VET, ties="marginal", weights="share"), "whole numbers"),
        (lambda: js.fit(VETERAN, VET, ties="discrete", cluster="age"), "model-based"),
        (lambda: js.fit(VETERAN, VET, ties="marginal", method="likelihood"), "has no ties="),
        (lambda: js.fit(BY_MONTH, pd.concat([VET] * 300), ties="discrete"), "the limit is"),
        (lambda: js.fit("Surv(time, status) ~ poly(age, 3000)", VET), "limits are 2,000"),
        (lambda: js.fit("Surv(time, status) ~ C(time + 0):C(age)", VET), "limit is 2,000"),
        (
            lambda: js.fit(
                "Surv(time, status) ~ C(time):(C(karno) + celltype*C(prior) + C(count)*celltype)",
                VET,
            ),
            "limits are 2,000 columns",
        ),
        (lambda: js.log_rank_test("Surv(time, status) ~ 1", VET), "two groups or more"),
        (lambda: js.log_rank_test("Surv(time, status) ~ trt + strata(trt)", VET), "nothing to"),
        (lambda: js.kaplan_meier("Visits(trt, time, status) ~ 1", VET), "Write the formula as"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(js.DataError, match=message):
        call()
