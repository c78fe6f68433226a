"""Case-cohort designs, against R's cch and against sums written out by hand."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests import ROOT, dense
from tests.estimators.two_phase import cohorts
from tests.studies.designs_validation import DESIGNS

R = json.loads((ROOT / "tests/reference/two_phase.json").read_text())
MODEL = "Surv(edrel, rel) ~ C(stage) + C(histol) + age"
SIZES = {1: 3622, 2: 406}


@pytest.fixture(scope="module")
def cohort(wilms):
    entry = np.minimum(wilms.age, wilms.edrel - 1)
    return wilms.assign(age=wilms.age / 12, entry=entry, member=wilms["in.subcohort"])


@pytest.fixture(scope="module")
def sample(cohort):
    return cohort[cohort.member | (cohort.rel == 1)]


@pytest.mark.parametrize(
    "case", [name for name in R if not name.startswith(("weighted", "raking"))]
)
def test_it_equals_cch(sample, case):
    estimator, _, variant = case.partition(" ")
    size = (
        {"cohort_size": SIZES, "strata": "instit"} if variant == "strata" else {"cohort_size": 4028}
    )
    fit = js.fit(
        MODEL.replace("(edrel", "(entry, edrel") if variant == "late" else MODEL,
        sample,
        design=js.CaseCohort("member", estimator=estimator, **size),
        variance="robust" if variant == "robust" else None,
    )
    assert_allclose(fit.coef, R[case]["coef"], atol=1e-7)
    assert_allclose(fit.se, R[case]["se"], rtol=1e-7)
    assert (fit.n, fit.n_events, fit.warnings) == (1154, 571, ())


def test_the_whole_cohort_needs_no_size_and_no_covariates_outside_the_sample(cohort, sample):
    data = cohort.assign(histol=sample.histol.astype("Int64"))
    fit = js.fit(MODEL, data, design=js.CaseCohort("member"))
    assert_allclose(fit.se, R["lin-ying"]["se"], rtol=1e-7)
    assert (fit.n_missing, fit.warnings) == (0, ())


@pytest.mark.parametrize("estimator", ["lin-ying", "prentice"])
def test_with_everyone_in_the_subcohort_it_is_cox(estimator):
    data = cohorts.as_true(cohorts.records(np.random.default_rng(0), 400)).assign(member=1)
    plain = js.fit(cohorts.FORMULA, data)
    fit = js.fit(cohorts.FORMULA, data, design=js.CaseCohort("member", estimator=estimator))
    assert_allclose(fit.coef, plain.coef, atol=1e-8)
    assert_allclose(fit.se, plain.se, rtol=1e-7)


def two_phase_variance(influence, weights, is_case):
    """Of an estimate with these derivatives by the weights."""
    others = (weights * influence)[~is_case]
    return weights @ influence**2 + (1 - 1 / weights.max()) * np.sum((others - others.mean()) ** 2)


@pytest.fixture(scope="module")
def small():
    random = np.random.default_rng(1)
    data = cohorts.as_true(cohorts.records(random, 300)).astype({"event": bool})
    data["member"] = random.random(300) < 0.25
    drawn = data[data.member | data.event]
    weights = np.where(drawn.event, 1, (~data.event).sum() / (~drawn.event).sum())
    return data, drawn, weights


def test_curves_and_their_test_have_the_variance_of_both_phases(small):
    data, drawn, weights = small
    time, event, exposed = drawn.time.to_numpy(), drawn.event.to_numpy(), drawn.exposed.to_numpy()
    present = dense.at_risk(time, event)[0]

    def hazard(weights):
        return np.sum((weights[event] / (present @ weights))[time[event] <= 1])

    def score(weights):
        return weights[event] @ (
            exposed[event] - present @ (weights * exposed) / (present @ weights)
        )

    design = js.CaseCohort("member")
    found = js.nelson_aalen("Surv(time, event) ~ 1", data, design=design).at(1).iloc[0]
    variance = two_phase_variance(dense.slopes(hazard, weights), weights, event)
    assert_allclose(
        found[["cumulative_hazard", "cumulative_hazard_se"]], [hazard(weights), variance**0.5]
    )
    test = js.log_rank_test("Surv(time, event) ~ exposed", data, design=design)
    variance = two_phase_variance(dense.slopes(score, weights), weights, event)
    assert test.statistic == pytest.approx(score(weights) ** 2 / variance)


def test_a_prediction_has_the_variance_of_both_phases(small):
    data, drawn, weights = small
    time, event, x = drawn.time.to_numpy(), drawn.event.to_numpy(), drawn.x.to_numpy()
    present = dense.at_risk(time, event)[0]

    def hazard(weights):
        coef = dense.solve_corrected_score(
            x[:, None, None], np.ones((len(x), 1)), time, event, None, weights
        )
        steps = weights[event] / (present @ (weights * np.exp(coef * x)))
        return np.exp(coef[0]) * steps[time[event] <= 1].sum()

    fit = js.fit("Surv(time, event) ~ x", data, design=js.CaseCohort("member"), variance="robust")
    found = fit.predict(pd.DataFrame({"x": [1.0]}), 1).iloc[0]
    variance = two_phase_variance(dense.slopes(hazard, weights), weights, event)
    assert found.cumulative_hazard == pytest.approx(hazard(weights))
    assert found.cumulative_hazard_se == pytest.approx(variance**0.5, rel=1e-5)


def test_a_corrected_score_has_the_variance_of_both_phases(small):
    data, drawn, weights = small
    rates = np.array([[0.95, 0.05], [0.1, 0.9]])
    mixing = np.linalg.inv(rates)[drawn.exposed.astype(int)]
    candidates = np.broadcast_to(np.array([[0.0], [1.0]]), (len(drawn), 2, 1))
    time, event = drawn.time.to_numpy(), drawn.event.to_numpy()

    def coef(weights):
        return dense.solve_corrected_score(candidates, mixing, time, event, None, weights)[0]

    error, design = js.Misclassified("exposed", matrix=rates), js.CaseCohort("member")
    fit = js.fit("Surv(time, event) ~ exposed", data, error=error, design=design)
    assert fit.coef.item() == pytest.approx(coef(weights))
    variance = two_phase_variance(dense.slopes(coef, weights), weights, event)
    assert fit.se.item() == pytest.approx(variance**0.5, rel=1e-5)
    assert fit.naive.coef.equals(js.fit("Surv(time, event) ~ exposed", data, design=design).coef)


def test_split_rows_and_a_subset_keep_the_design(small):
    data = small[0].rename_axis("id").reset_index()
    design, formula = js.CaseCohort("member"), "Surv(time, event) ~ x"
    whole = js.fit(formula, data, design=design, variance="robust")
    first = data.assign(start=0.0, time=data.time / 2, event=False)
    rows = pd.concat([first, data.assign(start=data.time / 2)], ignore_index=True)
    split = js.fit("Surv(start, time, event) ~ x", rows, design=design, cluster="id")
    assert_allclose([split.coef, split.se], [whole.coef, whole.se])
    with pytest.raises(js.DataError, match="draws whole subjects"):
        js.fit("Surv(start, time, event) ~ x", rows.sort_values(["id", "start"]), design=design)

    # With a stated size the weights are those of the whole sample.
    _, drawn, weights = small
    part = js.fit(formula, drawn, design=js.CaseCohort("member", cohort_size=300), subset="z > 0")
    weighted = js.fit(formula, drawn.assign(w=weights), weights="w", subset="z > 0")
    assert_allclose(part.coef, weighted.coef)


def test_rates_can_be_estimated_in_the_subcohort(cohort):
    data = cohort.assign(histol=cohort.histol.where(cohort.member))
    error, formula = js.Misclassified("instit", truth="histol"), "Surv(edrel, rel) ~ instit"
    fit = js.fit(formula, data, error=error, design=js.CaseCohort("member"))
    drawn = data[data.member | (data.rel == 1)]
    weighted = js.fit(
        formula, drawn.assign(w=np.where(drawn.rel, 1, 3457 / 583)), error=error, weights="w"
    )
    assert_allclose(fit.coef, weighted.coef)
    assert fit.se.item() == pytest.approx(weighted.se.item(), rel=0.02)


def test_the_others_stand_for_non_cases_with_missing_values(sample):
    data = sample.assign(age=sample.age.mask((sample.rel == 0) & (sample.index % 3 == 0)))
    design = js.CaseCohort("member", cohort_size=4028)
    with pytest.warns(js.FitWarning, match="Left out"):
        fit = js.fit(MODEL, data, design=design)
    # Without those rows the subcohort looks too rich in cases.
    with warnings.catch_warnings(action="ignore", category=js.FitWarning):
        dropped = js.fit(MODEL, data.dropna(), design=design)
    assert_allclose([fit.coef, fit.se], [dropped.coef, dropped.se])


@pytest.mark.parametrize("size", [None, 40_280])
def test_a_forgotten_or_a_wrong_size_warns(sample, size):
    early = sample.assign(rel=sample.rel * (sample.edrel < 1000))
    with pytest.warns(js.FitWarning, match="a random one of this size would have"):
        js.fit(MODEL, early, design=js.CaseCohort("member", cohort_size=size))


def test_a_case_with_no_member_at_risk_warns(small):
    data = small[0].copy()
    data.loc[data.index[data.event & ~data.member][0], "time"] = 9
    with pytest.warns(js.FitWarning, match="at risk when 1 case occurred"):
        js.fit(
            "Surv(time, event) ~ x", data, design=js.CaseCohort("member", estimator="self-prentice")
        )


RATES = js.Misclassified("histol", sensitivity=0.9, specificity=0.9)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({}, {}, "give the size of the whole cohort"),
        ({"cohort_size": 1000}, {}, "cohort_size is 1,000, but the data have 1,154"),
        ({"cohort_size": 40.5}, {}, "counts subjects"),
        ({"cohort_size": 4028, "strata": "instit"}, {}, "dictionary"),
        ({"cohort_size": {1: 3622}, "strata": "instit"}, {}, "the data have 1, 2"),
        ({"cohort_size": {0: 3457, 1: 600}, "strata": "rel"}, {}, "0 non-cases in the stratum 1"),
        ({"cohort_size": 4028, "estimator": "linying"}, {}, "Did you mean 'lin-ying'"),
        ({"cohort_size": 4028, "subcohort": "stage"}, {}, "coded 0/1"),
        ({"cohort_size": 4028, "subcohort": "membr"}, {}, "Did you mean 'member'"),
        ({"cohort_size": 4028}, {"weights": "stage"}, "makes its own weights"),
        ({"cohort_size": 4028}, {"ties": "marginal"}, "takes weights as counts"),
        ({"cohort_size": 4028}, {"error": RATES, "method": "weighted-km"}, "Use 'corrected-score'"),
        ({"cohort_size": 4028, "estimator": "prentice"}, {"error": RATES}, "plain Cox"),
        ({"cohort_size": 4028, "estimator": "prentice"}, {"variance": "robust"}, "one variance"),
    ],
)
def test_bad_input(sample, design, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(MODEL, sample, design=js.CaseCohort(**{"subcohort": "member"} | design), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("estimator", ["lin-ying", "prentice"])
def test_predicted_risks_cover(estimator):
    true, found = 0.05 * np.exp(0.5), []
    design, new = js.CaseCohort("member", estimator=estimator), pd.DataFrame({"x": [1], "z": [0]})
    for seed in range(600):
        data = DESIGNS["case-cohort, lin-ying"].simulate(np.random.default_rng(seed), 4000)[0]
        found.append(js.fit("Surv(time, event) ~ x + z", data, design=design).predict(new, 1))
    table = pd.concat(found)
    bias = table.cumulative_hazard.mean() / true - 1
    coverage = (
        (table.cumulative_hazard_lower < true) & (true < table.cumulative_hazard_upper)
    ).mean()
    print(f"\n{estimator}: bias {bias:.3f}, coverage {coverage:.3f}")
    assert abs(bias) < 0.03
    assert 0.93 < coverage < 0.97
