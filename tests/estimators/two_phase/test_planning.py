"""Plans for validation: the allocation by enumeration, and the forecast by simulation."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.two_phase import cohorts
from tests.estimators.two_phase.cohorts import COLUMNS, FORMULA

RECORDS = cohorts.records(np.random.default_rng(5), 1000)
RECORDS = RECORDS.assign(site=RECORDS.index % 3 * RECORDS.event).set_axis(RECORDS.index + 500)


def test_the_allocation_is_the_best_of_all():
    fit = js.fit(FORMULA, RECORDS)
    plan = fit.plan_validation(40, "site", term="exposed")
    influences = fit.residuals("dfbeta")["exposed"]
    sizes, variances = influences.groupby(RECORDS.site).agg(["size", "var"]).to_numpy().T

    def se(drawn):
        return np.sqrt(influences @ influences + variances @ (sizes**2 / drawn - sizes))

    possible = [
        (a, b, 40 - a - b) for a, b in itertools.product(range(2, 37), repeat=2) if a + b < 39
    ]
    best = min(possible, key=se)
    assert tuple(plan.allocation.to_validate) == best
    assert tuple(RECORDS.site[plan.rows].value_counts().sort_index()) == best
    at_random = influences @ influences + influences.var() * (1000**2 / 40 - 1000)
    assert_allclose([plan.se, plan.random_se], [se(best), at_random**0.5])
    assert plan.rows.equals(fit.plan_validation(40, "site", term="exposed").rows)
    assert not plan.rows.equals(fit.plan_validation(40, "site", term="exposed", seed=1).rows)


def test_a_later_wave_takes_new_rows_and_with_all_of_them_has_the_cohorts_variance():
    first = js.fit(FORMULA, RECORDS).plan_validation(300)
    data = cohorts.reviewed(RECORDS, RECORDS.index.isin(first.rows))
    fit = js.fit(FORMULA, data, error=js.Validated(COLUMNS, strata=first.strata))
    second, rest = (fit.plan_validation(n, ["event", "exposed"], term="x") for n in (100, 700))
    assert len(second.rows) == 100
    assert second.rows.intersection(first.rows).empty
    assert rest.se < second.se < second.random_se < fit.se["x"]
    true = js.fit(FORMULA, cohorts.as_true(RECORDS))
    assert rest.se == pytest.approx(true.se["x"], rel=0.15)
    with pytest.raises(js.DataError, match="include the earlier ones"):
        fit.plan_validation(100, "exposed")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 1001}, "There are 1,000 left"),
        ({"n": 5, "strata": "site"}, "it takes 6"),
        ({"n": 0.2}, "cannot be 0.2"),
        ({"n": 50, "term": "exposd"}, "Did you mean 'exposed'"),
        ({"n": 50, "strata": "sit"}, "Did you mean 'site'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(FORMULA, RECORDS).plan_validation(**arguments)


def test_the_forecast_for_everyone_is_the_fits_own_with_clusters_too():
    twice = pd.concat([RECORDS[:400]] * 2).rename_axis("pair").reset_index()
    fit = js.fit("Surv(time, event & time < 1) ~ x", twice, cluster="pair")
    plan = fit.plan_validation(800)
    assert plan.se == pytest.approx(fit.se.item())
    assert plan.strata == ("event & time < 1",)
    with pytest.raises(js.DataError, match="labels, which repeat"):
        js.fit(FORMULA, twice.set_index("pair")).plan_validation(50)


def test_a_table_that_has_changed_is_not_read():
    data = RECORDS.reset_index()
    fit = js.fit(FORMULA, data)
    data[list(data)] = data.sort_values("x", ignore_index=True)
    with pytest.raises(js.DataError, match="has other rows now"):
        fit.plan_validation(50, "site")


def no_error(random):
    return cohorts.as_true(cohorts.records(random, 4000)), None, None


def noisy(random):
    data = no_error(random)[0]
    data["x"] += 0.7 * random.normal(size=len(data))
    return data, js.Mismeasured("x", sd=0.7), "calibration"


def misread(random):
    data = no_error(random)[0]
    data["exposed"] = 1 * (random.random(len(data)) < np.where(data.exposed, 0.8, 0.1))
    return data, js.Misclassified("exposed", sensitivity=0.8, specificity=0.9), None


def undescribed(random):
    return cohorts.records(random, 4000), None, None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "term", "waves"),
    [
        (no_error, "x", [600]),
        (noisy, "x", [600]),
        (misread, "exposed", [600]),
        (undescribed, "x", [600]),
        (undescribed, "x", [300, 300]),
        (undescribed, "exposed", [300, 300]),
    ],
)
def test_the_forecast_holds(simulate, term, waves):
    """docs/two-phase.md has the figures, which `-s` prints."""
    results, strata = [], ["event", "exposed"]
    for seed in range(400):
        data, error, method = simulate(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=js.FitWarning):
            fit, is_drawn = js.fit(FORMULA, data, error=error, method=method), data.index < 0
            for n in waves:
                plan = fit.plan_validation(n, strata, term=term, seed=seed)
                is_drawn = is_drawn | data.index.isin(plan.rows)
                reviewed, error = (
                    cohorts.reviewed(data, is_drawn),
                    js.Validated(COLUMNS, strata=strata),
                )
                fit = js.fit(
                    FORMULA,
                    reviewed,
                    error=error,
                    method="raking" if len(waves) > 1 else plan.method,
                )
        results.append([fit.coef[term], fit.se[term], plan.se, plan.random_se])
    coef, se, forecast, at_random = np.transpose(results)
    errors = coef - cohorts.TRUE[list(fit.coef.index).index(term)]
    print(
        f"\n{simulate.__name__} {term} {waves}: forecast {forecast.mean():.4f}, "
        f"se {se.mean():.4f}, "
        f"sd {coef.std():.4f}, random {at_random.mean():.4f}, bias {errors.mean():+.4f}, "
        f"coverage {np.mean(abs(errors) < 1.96 * se):.3f}"
    )
    if simulate is undescribed and len(waves) == 1:
        assert "expect a larger se" in repr(plan)
    else:  # three Monte Carlo errors of a standard deviation
        assert forecast.mean() == pytest.approx(coef.std(), rel=3 / np.sqrt(2 * len(coef)))
