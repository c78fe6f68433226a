"""Turnbull's curve and the log-rank test for `Interval(left, right)`."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from jaxsurv._data.outcomes import OutcomeLikelihood
from jaxsurv._nonparametric import intervals
from tests import REFERENCE
from tests.dense import slopes
from tests.results.intervals.cohorts import FORMULA, cohort

POOLED = "Interval(left, right) ~ 1"
OPTIONS = [{}, {"weights": "count"}, {"weights": "weight"}, {"cluster": "family"}]


@pytest.fixture(scope="module")
def exact():
    """Tied times that are exact or right-censored."""
    random = np.random.default_rng(2)
    table = cohort(2, 150).assign(left=random.integers(1, 40, 150), event=random.random(150) < 0.7)
    return table.assign(
        right=table.left.where(table.event),
        arm=random.choice(list("abc"), 150),
        count=random.integers(1, 4, 150),
        weight=random.uniform(0.5, 2, 150),
        family=random.integers(40, size=150),
    )


def holds(table, times):
    """(rows, times) whether an event at each time would give each row."""
    left, right = table.left.to_numpy()[:, None], table.right.to_numpy()[:, None]
    return (left < times) & (times <= right) | (left == right) & (times == right)


def masses(curve):
    """The times at which a curve falls, then infinity, and the chance of each."""
    steps = curve[curve.events > 0]
    return np.append(steps.time, np.inf), -np.diff([1, *steps.survival, 0])


@pytest.mark.parametrize(("name", "weights"), [("plain", None), ("weighted", "count")])
def test_curves_are_those_of_r(name, weights):
    stored = json.loads((REFERENCE / "intervals.json").read_text("utf-8"))
    curves = js.kaplan_meier(FORMULA, pd.DataFrame(stored["data"]), weights=weights)
    assert_allclose(curves.at(stored["times"]).survival, stored[name], atol=1e-6)


def test_a_case_by_hand():
    """The steps can be on (1, 2] and (3, 4], and the likelihood is p * p * 1 * (1 - p)."""
    table = pd.DataFrame({"left": [None, 1, 1, 3], "right": [2, 2.5, 5, 4]})
    curves = js.kaplan_meier(POOLED, table)
    assert curves.method == "Turnbull"
    found = curves.table[["earliest", "time", "at_risk", "events", "survival"]]
    assert_allclose(found, [[1, 2, 4, 8 / 3, 1 / 3], [3, 4, 4 / 3, 4 / 3, 0]], atol=1e-9)
    assert_allclose(curves.table.survival_se[0], np.sqrt(2 / 27))
    at = curves.at([1, 1.5, 2.5, 9])
    assert_allclose(at.survival, [1, 2 / 3, 1 / 3, 0])
    assert_allclose(at.loc[1, ["survival_lower", "survival_upper"]], [at.survival_lower[2], 1])
    assert_allclose(curves.quantiles([0.5, 2 / 3]).time, [1.75, 2.5])
    assert curves.summary()[["n", "events", "lower"]].iloc[0].tolist() == [4, 4, 1]
    line = curves.plot().axes[0].lines[0]
    assert_allclose(np.interp([1.5, 3.5], *line.get_data()), [2 / 3, 1 / 6])


@pytest.mark.parametrize("visits", ["own", "shared", "current"])
@pytest.mark.parametrize("exact", [0, 0.05])
def test_no_other_curve_is_likelier(visits, exact):
    """No time gains from more mass, which is necessary and sufficient."""
    table = cohort(3, 500, visits=visits, exact=exact)
    weights = np.random.default_rng(0).uniform(0.1, 3, len(table))
    times, chances = masses(js.kaplan_meier(POOLED, table.assign(w=weights), weights="w").table)
    by_row = weights / weights.sum() / (holds(table, times) @ chances)
    assert (by_row @ holds(table, np.unique(table.right))).max() < 1 + 1e-7


@pytest.mark.slow
def test_no_other_curve_is_likelier_in_a_large_cohort():
    table = cohort(4, 100_000, exact=0.01)
    times, chances = masses(js.kaplan_meier(POOLED, table, timefix=False).table)
    left = np.where(table.left == table.right, np.nextafter(table.left, 0), table.left)
    below = np.append(0, np.cumsum(chances))
    lower, upper = (below[np.searchsorted(times, end, "right")] for end in (left, table.right))
    shares, tried = pd.Series(1 / (upper - lower) / len(table)), np.unique(table.right)
    opened, closed = (shares.groupby(np.asarray(end)).sum().cumsum() for end in (left, table.right))
    gains = [np.append(0, each)[each.index.searchsorted(tried)] for each in (opened, closed)]
    assert (gains[0] - gains[1]).max() < 1 + 1e-7


def test_standard_errors_are_those_of_the_information_and_of_the_jackknife():
    table = cohort(5, 300, visits="shared")
    curve = js.kaplan_meier(POOLED, table).table
    times, chances = masses(curve)
    by_mass = holds(table, times) / (holds(table, times) @ chances)[:, None]
    scores = -np.diff(by_mass, axis=1)
    expected = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
    assert_allclose(curve.survival_se, expected, rtol=1e-6)

    def survival(factors):
        weighted = table.assign(w=factors[np.arange(300) % 12])
        return js.kaplan_meier(POOLED, weighted, weights="w").table.survival.to_numpy()

    robust = js.kaplan_meier(POOLED, table.assign(id=np.arange(300) % 12), cluster="id").table
    jackknife = np.linalg.norm(slopes(survival, np.ones(12), 1e-2), axis=1)
    assert_allclose(robust.survival_se, jackknife, rtol=1e-4)


@pytest.mark.parametrize(("exact", "tolerance"), [(1, 1e-9), (0.2, 0.05)])
def test_knots_hardly_change_the_standard_errors(exact, tolerance, monkeypatch):
    table = cohort(6, 300 if exact == 1 else 1500, exact=exact)
    whole = js.kaplan_meier(POOLED, table).table
    monkeypatch.setattr(intervals, "_MOST_KNOTS", 128)
    assert (whole.events > 0).sum() > 256
    assert_allclose(js.kaplan_meier(POOLED, table).table.survival_se, whole.survival_se, tolerance)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_exact_times_give_kaplan_meier(exact, options):
    ours = js.kaplan_meier(FORMULA, exact, **options)
    usual = js.kaplan_meier("Surv(left, event) ~ arm", exact, **options)
    pd.testing.assert_frame_equal(ours.table.drop(columns="earliest"), usual.table, rtol=1e-7)
    pd.testing.assert_frame_equal(ours.at([0, 7.5, 20, 50]), usual.at([0, 7.5, 20, 50]), rtol=1e-7)
    pd.testing.assert_frame_equal(ours.summary(), usual.summary())


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("weighting", ["log-rank", "wilcoxon", "peto"])
def test_exact_times_give_the_usual_test(exact, weighting, options):
    ours, usual = (
        js.log_rank_test(f"{left} ~ arm + strata(site)", exact, weighting=weighting, **options)
        for left in ("Interval(left, right)", "Surv(left, event)")
    )
    assert_allclose([ours.statistic, ours.df], [usual.statistic, usual.df])
    pd.testing.assert_frame_equal(ours.table, usual.table)


def test_the_test_is_a_score_test_of_the_discrete_hazards():
    """Its direction is each arm's less the share at risk, in the log odds of the pooled hazard."""
    table = cohort(7, 300, visits="shared", effect=0.3, gaps=(0.8, 0.3))
    table = table.assign(arm=table.arm + (table.site == 0), count=10**6)
    times, chances = masses(js.kaplan_meier(POOLED, table).table)
    hazards = (chances / np.cumsum(chances[::-1])[::-1])[:-1]
    member, possible = np.eye(3)[table.arm][:, :2], holds(table, times)
    posterior = possible * chances / (possible @ chances)[:, None]
    is_event = np.isfinite(table.right.to_numpy())[:, None]
    at_risk = np.where(is_event, np.cumsum(posterior[:, ::-1], 1)[:, ::-1], ~possible)[:, :-1]
    shares = at_risk.T @ member / at_risk.sum(axis=0)[:, None]

    def log_likelihood(effects):
        odds = hazards / (1 - hazards) * np.exp((member @ effects)[:, None] - shares @ effects)
        survival = np.pad(np.cumprod(1 / (1 + odds), axis=1), [(0, 0), (1, 0)], constant_values=1)
        return np.log(np.sum(possible * -np.diff(survival, append=0), axis=1)).sum()

    score = slopes(log_likelihood, np.zeros(2))
    information = -slopes(lambda point: slopes(log_likelihood, point, 1e-3), np.zeros(2), 1e-3)
    # With so many copies of each row, the hypergeometric variance is the binomial one.
    found = js.log_rank_test(FORMULA, table, weights="count")
    assert_allclose(found.statistic / 1e6, score @ np.linalg.solve(information, score), rtol=1e-5)
    assert found.df == 2


def test_counts_are_repeated_rows():
    table = cohort(8).assign(count=lambda own: own.site + 1)
    repeated = table.loc[table.index.repeat(table["count"])]
    curves = js.kaplan_meier(FORMULA, table, weights="count"), js.kaplan_meier(FORMULA, repeated)
    pd.testing.assert_frame_equal(curves[0].table, curves[1].table)
    tests = js.log_rank_test(FORMULA, table, weights="count"), js.log_rank_test(FORMULA, repeated)
    assert_allclose(tests[0].statistic, tests[1].statistic)


def test_each_stratum_has_its_own_pooled_curve():
    table = cohort(9, 300)
    whole = js.log_rank_test(f"{FORMULA} + strata(site)", table).table
    apart = sum(js.log_rank_test(FORMULA, part).table for _, part in table.groupby("site"))
    assert_allclose(whole.expected, apart.expected)


def test_a_group_without_events_stays_at_one():
    table = cohort(10, 40).assign(right=lambda own: own.right.where(own.arm == 0))
    curves = js.kaplan_meier(FORMULA, table)
    assert (curves.table.query("arm == 1").survival == 1).all()
    assert js.log_rank_test(FORMULA, table).table.observed[1] == 0


def test_late_entry_has_the_greatest_conditional_likelihood():
    table = cohort(11, 120, visits="shared")
    random = np.random.default_rng(0)
    entry = np.minimum(table.left, random.integers(0, 12, 120) / 8).to_numpy()
    left, right, event = table.left.to_numpy(), table.right.to_numpy(), table.right < np.inf
    outcome = OutcomeLikelihood(
        None, None, event.to_numpy(), np.where(event, right, left), left, entry
    )
    risks = intervals.IntervalTable.fitted(outcome, np.zeros(120, int), np.ones(120))

    def log_likelihood(steps, times):
        at_entry, at_left, at_right = (
            np.exp(-(times <= end[:, None]).astype(float) @ steps) for end in (entry, left, right)
        )
        return np.log((at_left - at_right * event + 1e-300) / at_entry).sum()

    grid = np.arange(1, 17) / 8
    best = minimize(lambda steps: -log_likelihood(steps, grid), grid / 9, bounds=[(1e-9, 30)] * 16)
    assert 0 <= log_likelihood(risks.steps.clip(max=30), risks.time) + best.fun < 1e-4
    hazards = risks.leaving(event.to_numpy() * 1.0) / risks.at_risk(np.ones(120))
    assert_allclose(hazards, -np.expm1(-risks.steps), atol=1e-7)


def test_what_intervals_cannot_have_is_refused():
    table = cohort(0, 30).assign(member=True, earliest=1)
    with pytest.raises(js.DataError, match="Nelson-Aalen estimator needs exact times"):
        js.nelson_aalen(FORMULA, table)
    with pytest.raises(js.DataError, match="case-cohort design needs Surv"):
        js.kaplan_meier(FORMULA, table, design=js.CaseCohort("member"))
    with pytest.raises(js.DataError, match="own column 'earliest'"):
        js.kaplan_meier("Interval(left, right) ~ earliest", table)
    with pytest.raises(js.DataError, match="is before its left end"):
        js.log_rank_test(FORMULA, table.assign(right=table.left / 2))


def test_the_command(tmp_path):
    table, path, picture = cohort(12, visits="shared"), tmp_path / "a.csv", tmp_path / "a.png"
    table.replace(np.inf, np.nan).to_csv(path, index=False)
    flags = ["--times", "1", "--test", "log-rank", "--plot", str(picture)]
    run = CliRunner().invoke(app, ["curves", str(path), FORMULA, *flags])
    assert run.exit_code == 0, run.output
    assert f"{js.kaplan_meier(FORMULA, table).at(1).survival[0]:.4f}" in run.output
    assert f"p = {js.log_rank_test(FORMULA, table).p_value:.3g}" in run.output
    assert picture.stat().st_size > 0
