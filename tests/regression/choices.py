"""Which methods serve each error, outcome and option, and how the rest are refused.

No fit is carried out: one that JAX starts to trace is stopped, and its answer is "Begins". A few of
those would be refused later, such as the hybrid with an outside study, so a check that moves
earlier changes this record.
"""

import re
import warnings
from collections import defaultdict
from functools import partial

import jax

import jaxsurv as js
from tests.regression import cohorts, fits

METHODS = (
    *(None, "unknown", "naive", "likelihood", "corrected-score", "corrected-score-2", "simex"),
    *("weighted-km", "weighted-km-linear", "hybrid", "induced", "calibration"),
    *("risk-set-calibration", "weighted-risk-sets"),
)
MAIN_ERRORS = {
    "none": None,
    "internal c": fits.TRUE_C,
    "sd": fits.SD,
    "window": fits.WINDOW,
    "test": fits.TEST,
}
ERRORS = MAIN_ERRORS | {
    "rates": fits.RATES,
    "predictive": fits.PREDICTIVE,
    "external c": fits.OUTSIDE_C,
    "replicates of c": fits.READINGS_C,
    "rates by outcome": fits.BY_OUTCOME,
    "replicates of x": fits.READINGS_X,
    "internal x": fits.TRUE_X,
    "Berkson": js.Mismeasured("x", sd=0.5, berkson=True),
    "noise": fits.NOISE,
    "rates and sd": [fits.RATES, fits.SD],
    "rates and test": [fits.RATES, fits.TEST],
    "sd and window": [fits.SD, fits.WINDOW],
    "window and noise": [fits.WINDOW, fits.NOISE],
}
OUTCOMES = {
    "surv": "Surv(time, event)",
    "entry": "Surv(start, time, event)",
    "interval": "Interval(left, right)",
    "visits": "Visits(id, visit, result)",
}
OPTIONS = {
    "marginal_ties": {"ties": "marginal"},
    "discrete_ties": {"ties": "discrete"},
    "weibull": {"baseline": "weibull"},
    "kalbfleisch_prentice": {"baseline": "kalbfleisch-prentice"},
    "linear_risk": {"relative_risk": "linear"},
    "model_variance": {"variance": "model"},
    "bootstrap": {"variance": js.Bootstrap(2)},
    "sampling_weights": {"weights": "share"},
}
_TRACING = "/jax/core/compile/jaxpr_trace_duration"


class _Begun(BaseException):
    """The checks are passed, and JAX is about to trace."""


def _stop_at_tracing(event, *_, **__):
    if event == _TRACING:
        raise _Begun


def _answer(outcome, table, error, method, options):
    # The weighted Kaplan-Meier method needs covariates that are all discrete.
    terms = "c + x" if "Mismeasured" in repr(error) else "c + site"
    try:
        js.fit(f"{outcome} ~ {terms}", table, error=error, method=method, **options)
    except js.DataError as refusal:
        # Without what differs by method, most refusals are stored once.
        message = re.sub(r" Did you mean '[^']*'\?", "", str(refusal))
        return message.replace(f"method {method!r}", "method METHOD", 1)
    except _Begun:
        pass
    return "Begins"


def answers(errors, outcome=None, **options):
    """For each error, the methods that get each answer."""
    jax.clear_caches()  # or a fit whose programs are traced already would run on
    jax.monitoring.register_scalar_listener(_stop_at_tracing)
    try:
        results = {}
        for name, error in errors.items():
            own = outcome or ("visits" if error is fits.TEST else "surv")
            table = cohorts.visits() if own == "visits" else cohorts.cohort()
            results[name] = defaultdict(list)
            for method in METHODS:
                with warnings.catch_warnings(action="ignore", category=js.FitWarning):
                    answer = _answer(OUTCOMES[own], table, error, method, options)
                results[name][answer].append(method)
        return results
    finally:
        jax.monitoring.unregister_scalar_listener(_stop_at_tracing)


CHOICES = {f"choices_{name}": partial(answers, ERRORS, name) for name in OUTCOMES} | {
    f"choices_{name}": partial(answers, MAIN_ERRORS, **options) for name, options in OPTIONS.items()
}
