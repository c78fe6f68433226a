"""A fit by every method and design. Most have two coefficients, so that they share programs."""

import warnings

import pandas as pd

import jaxsurv as js
from tests.regression import cohorts

C = "Surv(time, event) ~ c + z"
X = "Surv(time, event) ~ x + z"
TIED = "Surv(tied, event) ~ c + z"
LATE = "Surv(late, event) ~ c + z"
BLURRED = "Surv(blurred, event) ~ c + z"
VISITS = "Visits(id, visit, result) ~ c + z"

RATES = js.Misclassified("c", sensitivity=0.85, specificity=0.92)
UNCERTAIN_RATES = js.Misclassified(
    "c", sensitivity=js.Estimate(0.85, se=0.03), specificity=js.Estimate(0.92, se=0.02)
)
PREDICTIVE = js.Misclassified("c", predictive=[[0.9, 0.1], [0.12, 0.88]])
TRUE_C = js.Misclassified("c", truth="true_c")
OUTSIDE_C = js.Misclassified("c", truth="true_c", validation=cohorts.outside())
READINGS_C = js.Misclassified("c", replicates=["c2", "c3"])
BY_OUTCOME = js.Misclassified(
    "c", sensitivity={True: 0.9, False: 0.8}, specificity={True: 0.9, False: 0.95}, by="event"
)
SD = js.Mismeasured("x", sd=0.5)
UNCERTAIN_SD = js.Mismeasured("x", sd=js.Estimate(0.5, se=0.04))
READINGS_X = js.Mismeasured("x", replicates=["x2"])
TRUE_X = js.Mismeasured("x", truth="true_x")
OUTSIDE_X = js.Mismeasured("x", truth="true_x", validation=cohorts.outside())
BERKSON = js.Mismeasured("dose", sd=0.3, berkson=True, relative=True)
TEST = js.ImperfectTest(sensitivity=0.8, specificity=0.96)
WINDOW = js.TimeWindow(earlier=2)
NOISE = js.TimeNoise(sd=0.5)

NEW = pd.DataFrame(
    {"c": [0, 1], "x": [-0.5, 1], "z": [0.2, -0.4], "dose": [0.8, 1.4], "shift": [0, 0.1]}
).assign(site=["north", "south"])

ANALYSES = {
    "baseline": lambda fit: fit.baseline_cumulative_hazard([2, 4]),
    "martingale": lambda fit: fit.residuals("martingale"),
    "dfbeta": lambda fit: fit.residuals("dfbeta"),
    "schoenfeld": lambda fit: fit.residuals("schoenfeld"),
    "score test": lambda fit: fit.test(kind="score"),
    "likelihood ratio": lambda fit: fit.test(kind="likelihood-ratio"),
    "proportional hazards": lambda fit: fit.test_proportional_hazards(),
    "concordance": lambda fit: fit.concordance(),
    "grid of rates": lambda fit: fit.bias_grid(sensitivity=[0.3, 0.8, 0.9]).table,
    "grid of sds": lambda fit: fit.bias_grid(sd=[0.3, 0.6, 2]).table,
    "posterior": lambda fit: fit.posterior(),
    "hazards": lambda fit: fit.baseline_hazards(),
}
_DIAGNOSTICS = ("martingale", "dfbeta", "schoenfeld", "score test", "proportional hazards")


def _unless_refused(call):
    try:
        return call()
    except js.DataError as refusal:
        return f"Refused: {refusal}"


def case(formula, error=None, method=None, *, data=cohorts.cohort, also=(), **options):
    """A function that makes the fit, and returns what a user reads from it."""

    def run():
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            fit = js.fit(formula, data(), error=error, method=method, **options)
            results = {
                "method": fit.method,
                "counts": [fit.n, fit.n_events, fit.n_missing],
                "converged": fit.converged,
                "coef": fit.coef,
                "se": fit.se,
                "cov": fit.cov.to_numpy(),
                "loglik": fit.loglik,
                "variance": fit.variance,
                "notes": fit.notes,
                "warnings": fit.warnings,
                "details": dict(fit.details),
                "naive": [fit.naive.coef.to_numpy(), fit.naive.se.to_numpy()],
                # Its last paragraph repeats the notes and warnings.
                "summary": fit.summary().split("\n\n")[:-1],
                "predictions": _unless_refused(lambda: fit.predict(NEW, [2, 4])),
                "quantiles": _unless_refused(lambda: fit.predict_quantiles(NEW, 0.2)),
                "error gradient": _unless_refused(lambda: fit.error_gradient),
            }
            results |= {name: ANALYSES[name](fit) for name in also}
        messages = {str(own.message) for own in raised if own.category is js.FitWarning}
        return results | {"further warnings": sorted(messages.symmetric_difference(fit.warnings))}

    return run


FITS = {
    "cox_efron": case(TIED, data=cohorts.with_gaps),
    "cox_breslow_counts": case(TIED, ties="breslow", weights="count"),
    "cox_efron_counts": case(TIED, ties="efron-counts", weights="count"),
    "cox_marginal": case(TIED, ties="marginal"),
    "cox_discrete": case(TIED, ties="discrete"),
    "cox_diagnostics": case(C, also=(*_DIAGNOSTICS, "likelihood ratio", "concordance", "baseline")),
    "cox_entry_strata_offset_cluster": case(
        "Surv(start, time, event) ~ c + z + strata(site) + offset(shift)",
        weights="share",
        cluster="family",
    ),
    "cox_linear_risk": case("Surv(time, event) ~ c + dose", relative_risk="linear"),
    "cox_bootstrap": case(C, variance=js.Bootstrap(8), cluster="family", seed=3),
    "cox_kalbfleisch_prentice": case(TIED, baseline="kalbfleisch-prentice"),
    "cox_separation": case(C, data=cohorts.separated),
    "misclassified_rates": case(C, RATES, also=("grid of rates",)),
    "misclassified_uncertain_rates": case(C, UNCERTAIN_RATES),
    "misclassified_internal": case(C, TRUE_C, also=_DIAGNOSTICS),
    "misclassified_external": case(C, OUTSIDE_C),
    "misclassified_replicates": case(C, READINGS_C),
    "misclassified_by_outcome": case(C, BY_OUTCOME),
    "misclassified_weighted_km": case("Surv(time, event) ~ c + site", OUTSIDE_C, "weighted-km"),
    "misclassified_hybrid": case(C, TRUE_C, "hybrid"),
    "misclassified_induced": case(C, PREDICTIVE, "induced"),
    "misclassified_likelihood": case(C, TRUE_C, "likelihood", baseline="weibull"),
    "misclassified_simex": case(C, UNCERTAIN_RATES, js.Simex(draws=4), seed=2),
    "mismeasured_sd": case(X, SD, also=("grid of sds",)),
    "mismeasured_internal": case(X, TRUE_X, "calibration"),
    "mismeasured_risk_set_calibration": case(X, READINGS_X, "risk-set-calibration"),
    "mismeasured_berkson": case("Surv(time, event) ~ dose + z", BERKSON, "induced"),
    "mismeasured_corrected_score": case(X, UNCERTAIN_SD, "corrected-score"),
    "mismeasured_corrected_score_2_external": case(X, OUTSIDE_X, "corrected-score-2"),
    "mismeasured_simex": case(X, UNCERTAIN_SD, js.Simex(draws=4), seed=2),
    "mismeasured_likelihood": case(X, READINGS_X, "likelihood", baseline="weibull"),
    "visits_naive": case(VISITS, data=cohorts.visits),
    "visits_rates": case(VISITS, TEST, data=cohorts.visits, also=("posterior", "hazards")),
    "visits_internal": case(VISITS, js.ImperfectTest(truth="ill"), data=cohorts.visits),
    "times_window": case(LATE, WINDOW),
    "times_weighted_risk_sets": case(LATE, WINDOW, "weighted-risk-sets", variance=js.Bootstrap(8)),
    "interval": case("Interval(left, right) ~ c + z"),
    "likelihood_weibull": case(C, None, "likelihood", baseline="weibull"),
    "large_cox": case(C, data=cohorts.large),
    "large_corrected_score": case(C, RATES, data=cohorts.large),
    "large_likelihood": case(LATE, WINDOW, data=cohorts.large, baseline="weibull"),
    "joint_covariates": case(
        "Surv(start, time, event) ~ c + x", [RATES, UNCERTAIN_SD], baseline="weibull"
    ),
    "joint_visits": case(VISITS, [RATES, TEST], data=cohorts.visits),
    "joint_window": case("Surv(late, event) ~ x + z", [SD, WINDOW], baseline="weibull"),
    "times_noise": case(BLURRED, js.TimeNoise(truth="true_time"), baseline="weibull"),
    "times_berkson": case(BLURRED, js.TimeNoise(sd=js.Estimate(0.5, se=0.05), berkson=True)),
    "likelihood_piecewise_strata": case(
        C + " + strata(site)", None, "likelihood", baseline="piecewise", cluster="family"
    ),
    "likelihood_exponential_bootstrap": case(
        C, None, "likelihood", baseline="exponential", variance=js.Bootstrap(8)
    ),
    "misclassified_weighted_km_linear": case(
        "Surv(time, event) ~ c + site", PREDICTIVE, "weighted-km-linear"
    ),
    "misclassified_bootstrap": case(C, TRUE_C, variance=js.Bootstrap(8)),
    "misclassified_observed_sampling": case(
        C, js.Misclassified("c", truth="true_c", sampling="observed")
    ),
    "mismeasured_induced_quadratic": case(
        "Surv(time, event) ~ x + I(x**2)", js.Mismeasured("x", sd="x_sd"), "induced"
    ),
    "visits_by_lag": case(
        VISITS,
        js.ImperfectTest(
            sensitivity_by_lag=[0.7, 0.85],
            specificity=js.Estimate(0.96, se=0.01),
            negative_predictive=0.99,
        ),
        data=cohorts.visits,
        cluster="family",
    ),
    "large_calibration": case(X, READINGS_X, data=cohorts.large),
}
