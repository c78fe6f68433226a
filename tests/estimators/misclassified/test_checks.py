"""The checks of misclassification, and where they take the default."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._errors.misclassified.checks import sample
from tests.studies import designs_misclassified as designs

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
slow = pytest.mark.slow

N = 4000
OUTCOME = "the error in 'w' is unrelated to the outcome"
COVARIATES = "the error in 'w' is unrelated to the other covariates"
STATED = "the stated rates of 'w' are right"
PREVALENCE = "the rates of 'w' imply no prevalence below zero"


def simulate(design, n=N, **options):
    return design(np.random.default_rng(0), n, **options)


def fit(data, error, method="corrected-score", formula=designs.FORMULA, **options):
    return js.fit(formula, data, error=error, method=method, **options)


def failed(fitted):
    return set(fitted.checks.assumption[fitted.checks.status == "failed"])


def effect(fitted, assumption):
    return fitted.checks.set_index("assumption").loc[assumption, ["term", "effect"]].tolist()


def with_true_levels(n):
    """The same cohort's fit without error. Every design draws its cohort first."""
    return js.fit("Surv(time, event) ~ true + z", simulate(designs.cohort, n)).coef


def test_sound_rates_pass_and_the_default_stands():
    data, error = simulate(designs.validated, chance=designs.mostly_cases)
    default = fit(data, error, None)
    assert dict(default.checks[["assumption", "status"]].values) == {
        OUTCOME: "passed",
        COVARIATES: "passed",
    }
    assert default.coef.equals(fit(data, error).coef)
    assert not default.warnings


@pytest.mark.parametrize(
    ("design", "method"),
    [
        (designs.validated, "corrected-score"),
        pytest.param(designs.replicated, "corrected-score", marks=slow),
        pytest.param(designs.external, "corrected-score", marks=slow),
        pytest.param(designs.validated, "likelihood", marks=slow),
        pytest.param(designs.validated, "hybrid", marks=slow),
    ],
)
@pytest.mark.parametrize(
    ("rates", "assumption"), [(designs.recall_bias, OUTCOME), (designs.by_covariate, COVARIATES)]
)
def test_rates_that_vary_are_found_and_told_apart(design, method, rates, assumption):
    found = fit(*simulate(design, rates=rates), method)
    assert failed(found) == {assumption}
    assert any(assumption in message for message in found.warnings)


@slow
def test_rates_that_vary_with_the_time_of_the_event_alone_are_found():
    def by_time(data):
        early = data.event * (0.5 - data.time.rank().where(data.event == 1, 0) / data.event.sum())
        return 0.75 + 0.5 * early, 0.8 - 0.4 * early

    data = simulate(designs.cohort, events=1.0)
    data["w"] = designs.read(np.random.default_rng(1), data, by_time)
    data["true"] = data.true.where(data.index % 3 == 0)
    assert OUTCOME in failed(fit(data, js.Misclassified("w", truth="true")))


@slow
@pytest.mark.parametrize("design", [designs.validated, designs.replicated, designs.external])
@pytest.mark.parametrize(
    ("rates", "assumption"), [(designs.recall_bias, OUTCOME), (designs.by_covariate, COVARIATES)]
)
def test_the_likely_effect_is_near_the_bias(design, rates, assumption):
    found, true = fit(*simulate(design, 60_000, rates=rates)), with_true_levels(60_000)
    term, bias = effect(found, assumption)
    assert bias == pytest.approx(found.coef[term] - true[term.replace("w", "true")], rel=0.3)


def test_stated_rates_give_way_to_validated_rows_that_contradict_them():
    data, error = simulate(designs.validated, sensitivity=0.95, specificity=0.98)
    assert failed(fit(data, error)) == {STATED}
    default = fit(data, error, None)
    assert default.coef.equals(fit(data, js.Misclassified("w", truth="true")).coef)
    assert not failed(default)


@slow
def test_an_external_study_gives_way_to_the_cohorts_own_validated_rows():
    data, inside = simulate(designs.validated)
    agrees, disagrees = (
        designs.validated(np.random.default_rng(1), 2000, rates, lambda data: 1.0)[0][["w", "true"]]
        for rates in (designs.constant, lambda data: (0.95, 0.98))
    )
    holds = "the validation data's rates of 'w' hold in the cohort"
    error = js.Misclassified("w", truth="true", validation=disagrees)
    assert failed(fit(data, error)) == {holds}
    assert fit(data, error, None).coef.equals(fit(data, inside).coef)

    error = js.Misclassified("w", truth="true", validation=agrees)
    found, alone = fit(data, error, None), fit(data.drop(columns="true"), error, None)
    assert found.coef.equals(alone.coef)
    assert holds in found.checks.assumption.tolist()
    assert f"cannot test that {holds}" in alone.notes[-1]


def test_stated_rates_pass_if_they_are_right_or_uncertain():
    assert not failed(fit(*simulate(designs.validated, sensitivity=0.8, specificity=0.9)))
    vague = {"sensitivity": js.Estimate(0.9, se=0.1), "specificity": js.Estimate(0.96, se=0.06)}
    assert not failed(fit(*simulate(designs.validated, **vague)))


def test_a_negative_prevalence_in_part_of_the_cohort_warns():
    found = fit(*simulate(designs.stated, rates=designs.more_specific, confounding=1.5), None)
    assert failed(found) == {PREVALENCE}
    assert "they put that of the level 1 at -0." in found.warnings[-1]
    right = fit(*simulate(designs.stated, confounding=1.5), None)
    assert not right.warnings
    assert f"cannot test that {STATED}; that {OUTCOME} and the other" in right.notes[-1]


def test_without_validated_events_the_outcome_cannot_be_tested():
    found = fit(*simulate(designs.validated, chance=lambda data: 0.3 * (1 - data.event)))
    assert found.checks.assumption.tolist() == [COVARIATES]
    assert OUTCOME in found.notes[-1]


def test_a_few_events_without_any_error_are_no_evidence():
    data, error = simulate(designs.validated, rates=lambda data: (0.96, 0.98), events=0.03)
    data["w"] = np.where((data.event == 0) | data.true.isna(), data.w, data.true).astype(int)
    assert fit(data, error).checks.p_value.min() > 0.1


@slow
def test_pairs_of_readings_show_rates_by_outcome_but_cannot_mend_them():
    def worse_in_cases(data):
        return 0.9 - 0.2 * data.event, 0.92 - 0.2 * data.event

    data, _ = simulate(designs.replicated, rates=worse_in_cases)
    error = js.Misclassified("w", sensitivity=0.85, specificity=0.86, replicates="w2")
    found = fit(data, error, None)
    assert OUTCOME in failed(found)
    assert not any("chose" in note for note in found.notes)


@slow
def test_a_joint_fit_warns_and_stays():
    data, error = simulate(designs.validated, rates=designs.recall_bias)
    found = fit(data, [error, js.Mismeasured("z", sd=0.2)], None, baseline="weibull")
    assert found.method == "likelihood"
    assert OUTCOME in failed(found)


@slow
def test_the_checks_ignore_how_the_rows_are_laid_out():
    data, error = simulate(designs.validated, 1000, rates=designs.recall_bias)
    columns = ["statistic", "effect"]
    plain = fit(data, error, ties="breslow").checks[columns]
    shuffled = fit(data.sample(frac=1, random_state=0), error, ties="breslow")
    assert_allclose(shuffled.checks[columns], plain, rtol=1e-6)

    data = data.assign(id=data.index, start=0.0, count=2)
    cut = data.time.min() / 2
    split = pd.concat([data.assign(time=cut, event=0), data.assign(start=cut)], ignore_index=True)
    formula = "Surv(start, time, event) ~ w + z"
    found = fit(split, error, formula=formula, cluster="id", ties="breslow")
    assert_allclose(found.checks[columns], plain, rtol=1e-6)

    counted = fit(data, error, weights="count", ties="breslow").checks[columns]
    doubled = fit(pd.concat([data, data], ignore_index=True), error, ties="breslow")
    assert_allclose(counted, doubled.checks[columns], rtol=1e-6)


@slow
def test_thinning_a_cohort_keeps_its_effects(monkeypatch):
    data, error = simulate(designs.validated, 30_000, rates=designs.recall_bias)
    thinned = effect(fit(data, error), OUTCOME)[1]
    monkeypatch.setattr(sample, "_USUALLY_KEPT", len(data))
    assert thinned == pytest.approx(effect(fit(data, error), OUTCOME)[1], rel=0.15)


@slow
@pytest.mark.parametrize("has_entry", [False, True])
def test_the_induced_risks_depletion_has_the_sign_and_order_of_its_bias(has_entry):
    """With delayed entry, few fail in the study but many have failed before it."""
    random, n = np.random.default_rng(0), 60_000
    data = pd.DataFrame({"true": 1 * (random.random(n) < 0.2)})
    data["w"] = designs.read(random, data, lambda data: (0.75, 0.75))
    predictive = pd.crosstab(data.w, data.true, normalize="index")
    failure = random.exponential(size=n) / np.exp(1.2 * data.true)
    start = random.uniform(0, 0.5, n) * has_entry
    stop = np.minimum(failure, start + (0.1 if has_entry else 0.6))
    data = data.assign(start=start, stop=stop, event=stop == failure)[failure > start]
    error = js.Misclassified("w", predictive=predictive)
    found = fit(data, error, "induced", "Surv(start, stop, event) ~ w")
    assert failed(found) == {"events are rare"}
    assert 1 / 3 < effect(found, "events are rare")[1] / (found.coef["w"] - 1.2) < 3
