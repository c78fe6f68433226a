"""Check the numbers of a file that has no checksum. Each check raises ValueError."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_ROUNDING = 1e-6  # on the scale of correlations


def check_estimates(fit: Mapping[str, Any], baseline: Mapping[str, Any]) -> None:
    """A fit that did not converge may lack estimates, or have no proper covariance."""
    counts = [fit[name] for name in ("n", "n_events", "n_missing")]
    _require(all(type(n) is int and n >= 0 for n in counts), "a count is not a whole number")
    _require(type(fit["converged"]) is bool, "'converged' is neither true nor false")
    _require(len(set(fit["strata"])) == len(fit["strata"]) > 0, "its strata are not distinct")
    finite = [baseline[name] for name in ("centre", "offset_centre", "times")]
    _require(_is_finite(*finite), "the baseline has a time or a centre that is not finite")
    if "strata" in baseline:
        _check_steps(baseline, len(fit["strata"]))
    if not fit["converged"]:
        return
    _require(_is_finite(fit["coef"]), "a coefficient is not finite")
    _require(fit["loglik"] is None or _is_finite(fit["loglik"]), "the likelihood is not finite")
    _require(not np.isinf(fit["cov"]).any(), "a variance is infinite")
    # A variance that could not be estimated is missing as a whole, and a warning says so.
    _require(_is_finite(fit["cov"]) or bool(fit["warnings"]), "a variance is missing")
    _check_covariance(fit["cov"], "the coefficients")
    for covariance in baseline.get("covariance", ()):
        _check_covariance(covariance, "the baseline")
    if "params" in baseline:
        _require(_is_finite(baseline["params"]), "a parameter of the baseline is not finite")
        knots = baseline["knots"]
        parts = knots if isinstance(knots, list | tuple) else [knots]
        _require(
            not any(np.isnan(part).any() for part in parts if part is not None), "a knot is missing"
        )
    else:
        values = baseline["log_values"]
        _require(not np.isnan(values).any(), "the cumulative hazard is missing at some time")
        _require(
            baseline["form"] == "visits" or not np.isposinf(values).any() or bool(fit["warnings"]),
            "the cumulative hazard is infinite",
        )
        _require(
            not np.any(baseline.get("variance", 0) < 0), "the baseline has a negative variance"
        )


def _check_steps(baseline: Mapping[str, Any], count: int) -> None:
    strata, times, values = (baseline[name] for name in ("strata", "times", "log_values"))
    is_known = strata.dtype.kind == "i" and ((strata >= 0) & (strata < count)).all()
    _require(is_known and (np.diff(strata) >= 0).all(), "the baseline's strata are out of order")
    same = np.diff(strata) == 0
    _require((np.diff(times)[same] > 0).all(), "the baseline's times are out of order")
    _require(not (values[1:] < values[:-1] - 1e-12)[same].any(), "the cumulative hazard falls")


def _check_covariance(covariance: np.ndarray, what: str) -> None:
    variances = np.diag(covariance)
    size = np.abs(variances[np.isfinite(variances)]).max(initial=0)
    _require(not (variances < -1e-14 * size).any(), f"a variance of {what} is negative")
    used = np.flatnonzero(np.isfinite(variances) & (variances > 1e-14 * size))
    scale = np.sqrt(variances[used])
    correlation = covariance[np.ix_(used, used)] / np.outer(scale, scale)
    is_symmetric = np.allclose(correlation, correlation.T, 0, _ROUNDING, equal_nan=True)
    _require(is_symmetric, f"the covariance of {what} is not symmetric")
    if np.isfinite(correlation).all():
        _require(
            np.linalg.eigvalsh(correlation).min(initial=0) > -_ROUNDING * len(used) - _ROUNDING,
            f"the covariance of {what} gives some contrast a negative variance",
        )


def check_transforms(states: Mapping[str, Mapping[str, Any]]) -> None:
    for code, state in states.items():
        for name, value in state.items():
            if value is None or isinstance(value, str):
                continue
            values = np.ravel(list(value.values()) if isinstance(value, Mapping) else value)
            is_sound = _is_finite(values) and (
                (name != "knots" or (np.diff(values) >= 0).all())
                and (name != "norms2" or (values > 0).all())
                and (name != "scale" or (values != 0).all())
            )
            _require(is_sound, f"{code} has an impossible value for {name!r}")


def _is_finite(*values: Any) -> bool:
    return all(np.isfinite(value).all() for value in values)


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)
