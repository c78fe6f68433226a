"""Windows from validation data, and the input that is refused."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv._cli import registry_example as example
from jaxsurv._errors.times import sizes

pytestmark = pytest.mark.filterwarnings("ignore:Censored rows are kept at risk")

FORMULA = "Surv(time, event) ~ x + z"


def weighted(data, error, **options):
    return js.fit(
        FORMULA, data, error=error, method="weighted-risk-sets", variance="model", **options
    )


@pytest.fixture
def delays():
    delay = np.append(np.random.default_rng(0).exponential(25, 104), 0)
    return pd.DataFrame({"site": ["north"] * 104 + ["south"], "delay": delay})


def test_each_group_gets_a_percentile_of_its_delays(cohort, delays):
    fit = weighted(cohort, js.TimeWindow(delay="delay", validation=delays, by="site", later=1))
    window = np.percentile(delays.delay[:104], 85)
    cohort["window"] = np.where(cohort.site == "north", window, 0)
    known = weighted(cohort, js.TimeWindow("window", 1))
    np.testing.assert_allclose(fit.coef, known.coef, atol=1e-9)
    assert (fit.se > known.se).all()
    assert f"{window:.4f}" in fit.summary()


def test_delays_may_be_in_the_cohort_and_be_counted(cohort):
    cohort["delay"] = (cohort.time - cohort.true)[:90]
    fit = weighted(cohort, js.TimeWindow(delay="delay", percentile=60, later=1), weights="count")
    window = np.percentile(cohort.delay.repeat(cohort["count"]).dropna(), 60)
    known = weighted(cohort, js.TimeWindow(window, 1), weights="count")
    np.testing.assert_allclose(fit.coef, known.coef, atol=1e-9)


def test_the_standard_error_of_a_percentile_matches_its_spread():
    samples = np.random.default_rng(0).exponential(25, (1000, 104))
    values, errors = zip(
        *(sizes._percentile_and_se(sample, np.ones(104), 104, 0.85) for sample in samples),
        strict=True,
    )
    assert np.mean(errors) == pytest.approx(np.std(values), rel=0.1)


def test_few_delays_give_a_warning(cohort, delays):
    with pytest.warns(js.FitWarning, match="rests on 8 delays"):
        weighted(cohort, js.TimeWindow(delay="delay", validation=delays[:8], later=1))


def test_a_group_without_delays_is_refused(cohort, delays):
    with pytest.raises(js.DataError, match="site is 'south'"):
        weighted(cohort, js.TimeWindow(delay="delay", validation=delays[:104], by="site", later=1))


def test_zero_and_negative_times_need_a_window_above_zero(cohort):
    cohort.loc[[4, 9], ["time", "event"]] = [[0, True], [-2, True]]
    fit = weighted(cohort, js.TimeWindow("window", 2.5))
    assert fit.n == fit.naive.n == len(cohort)
    for method in ("likelihood", "weighted-risk-sets"):
        with pytest.raises(js.DataError, match=r"does not reach above zero in row 9\."):
            js.fit(FORMULA, cohort, error=js.TimeWindow("window", 2), method=method)
    with pytest.raises(js.DataError, match=r"6 sd below zero in row 9\."):
        js.fit(FORMULA, cohort, error=js.TimeNoise(0.1))


@pytest.mark.parametrize(
    ("describe", "message"),
    [
        (lambda: js.TimeWindow(), "needs earlier, later or delay"),
        (lambda: js.TimeWindow(-1), "not negative"),
        (lambda: js.TimeWindow(later=np.inf), "finite"),
        (lambda: js.TimeWindow(np.ones(3)), "put them in a column"),
        (lambda: js.TimeWindow(3, delay="window"), "not both"),
        (lambda: js.TimeWindow(3, by="site"), "only used with delay"),
        (lambda: js.TimeWindow(delay="window", percentile=0.85), "as 85 is"),
        (lambda: js.TimeWindow(3, censoring="record"), "Did you mean 'recorded'"),
        (lambda: js.TimeWindow("windows"), "Did you mean 'window'"),
        (lambda: js.TimeWindow("z"), "'z' is negative in rows"),
        (lambda: js.TimeWindow(js.Estimate(0, se=1), 1), "above zero"),
        (lambda: js.TimeWindow(delay="z", percentile=5), "check its sign"),
        (lambda: js.TimeNoise(), "needs sd"),
        (lambda: js.TimeNoise(1, truth="true"), "not both"),
        (lambda: js.TimeNoise(1, berkson="yes"), "True or False"),
        (lambda: js.TimeNoise(1, berkson=True, censoring="true"), "Leave out censoring"),
        (lambda: js.TimeNoise(truth="empty"), "known in 0 rows"),
        (lambda: [js.TimeNoise(1), js.TimeNoise(2)], "Give one TimeNoise"),
    ],
)
def test_bad_descriptions(cohort, describe, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(FORMULA, cohort.assign(empty=np.nan), error=describe())


def test_other_methods_are_refused(cohort):
    with pytest.raises(js.DataError, match="'likelihood', 'weighted-risk-sets'"):
        js.fit(FORMULA, cohort, error=js.TimeWindow(1, 1), method="simex")


def test_the_simulated_registry_is_the_thesis_s():
    registry = example.simulate_registry()
    assert len(registry) == 40_130
    shares = registry.window.value_counts(normalize=True)[[0, 52, 64]]
    np.testing.assert_allclose(shares, np.array([127, 357, 16]) / 500, atol=0.01)
    assert registry.true_days.between(registry.days - registry.window, registry.days + 1).all()
