"""Simulated bias and coverage. Limits are 3.5 Monte Carlo standard errors unless stated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxsurv as js
from tests.estimators.visits import own_dates
from tests.estimators.visits.cohorts import FORMULA, by_lag, simulate

pytestmark = pytest.mark.slow

# Meier, Richardson and Hughes (2003), Table 1: percent bias, standard deviation and percent
# coverage, of the standard model and then of the adjusted one. The last naive bias is misprinted
# there without its sign.
TABLE_1 = {
    (1.0, 0.98): ((-17.6, 0.12, 47), (0.4, 0.16, 93)),
    (0.8, 0.95): ((-36.7, 0.10, 1), (0.8, 0.19, 96)),
    (0.6, 1.00): ((-4.1, 0.09, 88), (-0.1, 0.09, 96)),
    (0.4, 0.90): ((-56.1, 0.07, 0), (1.8, 0.20, 95)),
}
REPLICATES = 200


@pytest.mark.parametrize(("rates", "published"), TABLE_1.items())
def test_table_1(rates, published):
    subjects, hazard = (800, 0.05) if rates[0] >= 0.8 else (1200, 0.1)
    design = {"hazards": (hazard,) * 5, "coefficients": (1.3, 0), "missed": 0, "dropout": 0.05}
    found = []
    for seed in range(REPLICATES):
        data = simulate(seed, subjects, sensitivity=rates[0], specificity=rates[1], **design)
        fit = js.fit("Visits(id, visit, result) ~ x", data, error=js.ImperfectTest(*rates))
        found.append([[each.coef["x"], each.se["x"]] for each in (fit.naive, fit)])
    both = np.sqrt(1 / REPLICATES + 1 / 1000)  # the paper's figures are simulated too
    for name, (coef, se), paper in zip(
        ("naive", "adjusted"), np.transpose(found, (1, 2, 0)), published, strict=True
    ):
        bias, spread = 100 * (coef.mean() / 1.3 - 1), coef.std()
        coverage = 100 * np.mean(np.abs(coef - 1.3) < 1.96 * se)
        print(
            f"\n{rates} {name}: {bias:.1f}%, {spread:.2f}, {coverage:.1f}%; paper {paper}", end=""
        )
        # The paper rounds its figures, which adds the last term of each limit.
        assert abs(bias - paper[0]) < 3.5 * both * 100 * spread / 1.3 + 0.05
        assert abs(spread - paper[1]) < 3.5 * both * spread / np.sqrt(2) + 0.005
        assert abs(coverage - paper[2]) < 3.5 * both * np.sqrt(paper[2] * (100 - paper[2])) + 0.5


def lags_and_illness_at_entry(seed, random):
    lags = (0.4, 0.7, 0.9)
    data = simulate(seed, 1000, sensitivity=by_lag(*lags), ill_at_entry=0.05, stop=False)
    return data, js.ImperfectTest(None, 0.95, sensitivity_by_lag=lags, negative_predictive=0.95)


def rates_from_an_outside_study(seed, random):
    shares = random.binomial([100, 300], [0.8, 0.95]) / [100, 300]
    errors = np.sqrt(shares * (1 - shares) / [100, 300])
    return simulate(seed, 1000), js.ImperfectTest(*map(js.Estimate, shares, errors))


def validation_that_favours_positives(seed, random):
    data = simulate(seed, 1000)
    checked = random.random(len(data)) < np.where(data["result"], 0.5, 0.1)
    return data.assign(truth=data["ill"].where(checked)), js.ImperfectTest(truth="truth")


def a_hazard_of_zero(seed, random):
    return simulate(seed, 1000, hazards=(0.1, 0.0, 0.1, 0.2)), js.ImperfectTest(0.8, 0.95)


@pytest.mark.parametrize(
    "scenario",
    [
        lags_and_illness_at_entry,
        rates_from_an_outside_study,
        validation_that_favours_positives,
        a_hazard_of_zero,
    ],
)
def test_bias_and_coverage(scenario):
    hazards = [0.1, 0.0 if scenario is a_hazard_of_zero else 0.15, 0.1, 0.2]
    truth = np.array([0.7, -0.4, *(1 - np.cumprod(1 - np.array(hazards)))[[0, 3]]])
    zero = pd.DataFrame({"x": [0], "z": [0]})
    found = []
    for seed in range(REPLICATES):
        data, test = scenario(seed, np.random.default_rng([1, seed]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", js.FitWarning)
            fit = js.fit(FORMULA, data, error=test)
        assert fit.converged
        curve = fit.cumulative_incidence(zero)[["incidence", "lower", "upper"]].iloc[[0, 3]]
        found.append(np.vstack([np.column_stack([fit.coef, fit.conf_int()]), curve]))
    estimate, lower, upper = np.moveaxis(found, -1, 0)
    mean, coverage = estimate.mean(axis=0), np.mean((lower < truth) & (truth < upper), axis=0)
    names = ["x", "z", "incidence 1", "incidence 4"]
    table = pd.DataFrame({"truth": truth, "mean": mean, "coverage": coverage}, names)
    print(f"\n{scenario.__name__}\n{table.round(3)}")
    # Maximum likelihood has a bias of order 1 / n; a hazard that cannot be negative adds to it.
    allowed = 3.5 * estimate.std(axis=0) / np.sqrt(REPLICATES) + 0.03 * np.abs(truth)
    assert (np.abs(mean - truth) < allowed).all()
    assert (np.abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / REPLICATES)).all()


STATED = js.ImperfectTest(0.8, 0.95)
BY_AGE = {"illness": (70.0, 6.0), "ages": (55.0, 75.0)}
# The formula, the test, and how the cohort differs from the usual one. The exposed always come
# twice as often, and the baselines of illness and death differ in shape.
ON_OWN_DATES = {
    "stated rates": (own_dates.FORMULA, STATED, {}),
    "testing stops": (own_dates.FORMULA, STATED, {"stop": True}),
    "falling hazard": (own_dates.FORMULA, STATED, {"illness": (20.0, 0.6)}),
    "estimated rates": (own_dates.FORMULA, js.ImperfectTest(), {}),
    "age": (own_dates.BY_AGE, STATED, BY_AGE),
    "tests at entry": (
        own_dates.BY_AGE,
        STATED,
        BY_AGE | {"ill_at_entry": (0.05, 0.12), "tests_at_entry": True},
    ),
    "death": (own_dates.WITH_DEATH, STATED, {"illness": (12.0, 0.8), "death": (10.0, 3.0)}),
    "age and death": (own_dates.WITH_BOTH, js.ImperfectTest(), BY_AGE | {"death": (80.0, 9.0)}),
}


def true_incidence(start, end, illness=(10.0, 1.4), death=(np.inf, 1.0), **others):
    def density(time):
        totals = [(time / scale) ** shape - (start / scale) ** shape for scale, shape in hazards]
        return illness[1] / time * (time / illness[0]) ** illness[1] * np.exp(-sum(totals))

    hazards = illness, death
    return quad(density, start, end)[0]


def fit_quietly(formula, data, test):
    """As by default; but estimated rates stay one pair, even if a check asks for more."""
    method = "likelihood" if test.latent_class else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        return js.fit(formula, data, error=test, method=method)


@pytest.mark.parametrize("name", ON_OWN_DATES)
def test_bias_and_coverage_on_own_dates(name):
    formula, test, design = ON_OWN_DATES[name]
    start, end = (60.0, 70.0) if "ages" in design else (0.0, 4.0)
    truth = {"x": 0.7, "z": -0.4, "incidence": true_incidence(start, end, **design)}
    truth |= {"log rise": np.log(4)} if "death" in design else {}
    truth |= {"sensitivity": 0.8, "specificity": 0.95} if test.latent_class else {}
    zero, found, objections = pd.DataFrame({"x": [0], "z": [0]}), [], 0
    subjects = replicates = 500 if "death" in design else 1000
    for seed in range(replicates):
        fit = fit_quietly(formula, own_dates.simulate(seed, subjects, **design), test)
        assert fit.converged
        curve = fit.cumulative_incidence(zero, times=end, start=start)
        others = [fit.details["death"].iloc[-1:][["coef", "se"]]] if "death" in design else []
        others += [fit.details["rates"][["value", "se"]]] * test.latent_class
        limits = [np.column_stack([fit.coef, fit.conf_int()]), curve.iloc[:, -3:]]
        limits += [part.to_numpy() @ [[1, 1, 1], [0, -1.96, 1.96]] for part in others]
        found.append(np.vstack(limits))
        objections += (fit.checks["status"] != "passed").any()
    estimate, lower, upper = np.moveaxis(found, -1, 0)
    values, errors = np.array([*truth.values()]), estimate.std(axis=0) / np.sqrt(replicates)
    mean, coverage = estimate.mean(axis=0), np.mean((lower < values) & (values < upper), axis=0)
    columns = {"truth": values, "mean": mean, "error": errors, "coverage": coverage}
    table = pd.DataFrame(columns, [*truth])
    print(f"\n{name}: a check objected in {objections / replicates:.1%}\n{table.round(3)}")
    assert (np.abs(mean - values) < 3.5 * errors + 0.02 * np.abs(values)).all()
    assert (np.abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / replicates)).all()


@pytest.mark.parametrize(
    ("design", "right", "shortcut"),
    [
        ({}, own_dates.FORMULA, "Visits(id, 1.5 * np.ceil(time / 1.5), result, time) ~ x + z"),
        (ON_OWN_DATES["death"][2], own_dates.WITH_DEATH, own_dates.FORMULA),
        (BY_AGE, own_dates.BY_AGE, "Visits(id, time, result, entry=np.floor(entry)) ~ x + z"),
    ],
    ids=["a grid", "death as dropout", "entry in whole years"],
)
def test_what_a_shortcut_costs_in_a_large_cohort(design, right, shortcut):
    data, zero = own_dates.simulate(0, 100_000, **design), pd.DataFrame({"x": [0], "z": [0]})
    start, end = (60.0, 70.0) if "ages" in design else (0.0, 4.5)
    fits = [fit_quietly(formula, data, STATED) for formula in (right, shortcut)]
    print(f"\n{shortcut}; the true incidence is {true_incidence(start, end, **design):.3f}")
    for fit in fits:
        curve = fit.cumulative_incidence(zero, **({"times": end, "start": start} if design else {}))
        print(fit.coef.round(3).tolist(), fit.se.round(3).tolist(), fit.warnings)
        print(curve.loc[np.isclose(curve["time"], end), "incidence"].round(3).tolist())
    assert (np.abs(fits[0].coef - [0.7, -0.4]) < 3.5 * fits[0].se).all()
    assert not fits[0].warnings
