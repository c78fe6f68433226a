"""Write a fit to a JSON file, and read it back."""

import copy
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._data.files.output import write_atomically
from jaxsurv._data.messages import without_rows
from jaxsurv._engine.estimation import Estimation
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel
from jaxsurv._results.prediction import Predictor
from jaxsurv._results.saving.baselines import describe_baseline, require_shapes, restore_baseline
from jaxsurv._results.saving.checks import check_estimates, check_transforms
from jaxsurv._results.saving.designs import describe_design, restore_design
from jaxsurv._results.saving.values import decode, encode
from jaxsurv._version import __version__
from jaxsurv.core import Status
from jaxsurv.core._precision import standard_settings

FORMAT, VERSION = "jaxsurv-fit", 2
_PLAIN = ("method", "n", "n_events", "n_missing", "converged", "loglik", "variance")
_OF_SUBJECTS = ("P", "C")  # details with a row for each subject

#: The class to restore, given whether the fit is of visits and whether it has tt(...).
TypeOf = Callable[[bool, bool], type[FittedModel]]


def save_fit(fit: FittedModel, path: str | os.PathLike[str], exact: bool, **more: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"save needs the path of a file, not {type(path).__name__}.")
    stored = {"format": FORMAT, "version": VERSION, "jaxsurv": __version__}
    stored |= describe_both(fit, exact) | more
    texts, risk = _as_texts(stored), fit._predictor.relative_risk
    texts["checksum"] = json.dumps(_checksum(texts))
    try:
        # No file is written that could not be loaded.
        restore_both(stored, risk if callable(risk) else None, lambda *_: FittedModel)
    except (LookupError, TypeError, ValueError) as problem:
        raise DataError(f"This fit cannot be saved: {problem}") from None
    entries = ", ".join(f'"{key}": {text}' for key, text in texts.items())
    write_atomically(path, f"{{{entries}}}\n".encode())


def describe_both(fit: FittedModel, exact: bool) -> dict[str, Any]:
    return {
        "design": _encode_each(describe_design(fit._predictor.design)),
        "fit": _describe(fit._with_arrays, exact),
        "naive": None if fit.naive is fit else _describe(fit.naive._with_arrays, exact),
    }


def load_fit(
    path: str | os.PathLike[str], relative_risk: Any, type_of: TypeOf, of_causes: Callable[..., Any]
) -> Any:
    name = repr(os.fspath(path))
    try:
        with open(path, "rb") as stream:
            stored = json.load(stream)
    except OSError as problem:
        raise DataError(f"Cannot read {name}: {problem.strerror}.") from None
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise DataError(f"{name} is not a saved fit, or is cut short. Make one with Fit.save.")
    if stored.get("version") not in (1, VERSION):
        raise DataError(
            f"{name} has the format version {stored.get('version')!r}, and this jaxsurv reads "
            f"1 to {VERSION}. Upgrade jaxsurv to open it."
        )
    try:
        has_checksum = stored["version"] > 1 or "checksum" in stored
        if has_checksum and stored.get("checksum") != _checksum(_as_texts(stored)):
            raise DataError(
                "It was changed or damaged after it was saved: its contents do not match its "
                "checksum. Use another copy, or save the fit again."
            )
        return (of_causes if "causes" in stored else restore_both)(stored, relative_risk, type_of)
    except DataError as problem:
        raise DataError(f"Cannot load {name}. {problem}") from None
    except (
        AttributeError,
        LookupError,
        OverflowError,
        RecursionError,
        TypeError,
        ValueError,
    ) as problem:
        reason = problem if type(problem) is ValueError else repr(problem)
        raise DataError(f"The saved fit {name} is damaged: {reason}.") from None


def _as_texts(stored: Mapping[str, Any]) -> dict[str, str]:
    """Each entry in one fixed form. Writing out a long baseline is slow, so it is done once."""
    write = partial(json.dumps, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return {key: write(value) for key, value in stored.items() if key != "checksum"}


def _checksum(texts: Mapping[str, str]) -> str:
    """Of the contents, so that spacing, line ends and the order of keys do not matter."""
    entries = ",".join(f"{json.dumps(key)}:{texts[key]}" for key in sorted(texts))
    return f"sha256:{hashlib.sha256(f'{{{entries}}}'.encode()).hexdigest()}"


def _describe(fit: FittedModel, exact: bool) -> dict[str, Any]:
    estimation, predictor = fit._estimation, fit._predictor
    risk, has_variance = predictor.relative_risk, bool(np.isfinite(estimation.cov).all())
    parts = {
        **{name: getattr(fit, name) for name in _PLAIN},
        "notes": [without_rows(text) for text in fit.notes],
        "warnings": [without_rows(text) for text in fit.warnings],
        "status": estimation.status.name,
        **{name: np.asarray(getattr(estimation, name)) for name in ("coef", "cov", "diverging")},
        "relative_risk": _check_values(predictor) if callable(risk) else risk,
        "strata": list(predictor.strata_labels),
        "tables": estimation.tables,
        "checks": estimation.checks,
        "details": {name: fit.details[name] for name in fit.details if name not in _OF_SUBJECTS},
    }
    study = None if exact or fit._source is None else fit._source.study
    strata = len(predictor.strata_labels)
    baseline = describe_baseline(predictor.baseline, strata, has_variance, study)
    return _encode_each(parts) | {"baseline": _encode_each(baseline)}


def restore_both(stored: Mapping[str, Any], function: Any, type_of: TypeOf) -> FittedModel:
    described = _decode_each(stored["design"])
    design = restore_design(described, stored["version"])
    # A checksum vouches for the numbers, even the odd ones of a fit that failed.
    if is_checked := stored["version"] == 1:
        check_transforms(described["transforms"])
    restore = partial(_restore, design, function, type_of, is_checked)
    return restore(stored["fit"], stored["naive"] and restore(stored["naive"], None))


def _restore(
    design: Any, function: Any, type_of: TypeOf, is_checked: bool, encoded: Any, naive: Any
) -> FittedModel:
    stored = _decode_each({name: value for name, value in encoded.items() if name != "baseline"})
    width, strata, risk = len(design.names), list(stored["strata"]), stored["relative_risk"]
    require_shapes(stored, (width,), "coef", "diverging")
    require_shapes(stored, (width, width), "cov")
    described = _decode_each(encoded["baseline"])
    baseline = restore_baseline(described, len(strata), width)
    if is_checked:
        check_estimates(stored, described)
    is_named = isinstance(risk, str)
    if is_named and risk not in ("exp", "linear"):
        raise ValueError(f"unknown relative risk {risk!r}")
    if is_named == callable(function):
        raise DataError(
            f"Its relative risk is {risk!r}. Leave out relative_risk."
            if is_named
            else "It was fitted with a function as its relative risk, and a file holds no code. "
            "Give that function as relative_risk."
        )
    predictor = Predictor(design, strata, stored["coef"], risk if is_named else function, baseline)
    if not is_named and not np.allclose(_check_values(predictor), risk, rtol=1e-8, equal_nan=True):
        raise DataError(
            "The function given as relative_risk is not the one that it was fitted with."
        )
    estimation = Estimation(
        **{name: stored[name] for name in ("method", "coef", "cov", "variance")},
        status=Status[stored["status"]],
        baseline=baseline,
        checks=stored.get("checks"),
        **{name: stored[name] for name in ("diverging", "loglik", "tables", "details")},
    )
    return type_of(design.formula.outcome == "Visits", design.formula.has_time_terms)(
        formula=design.formula.text,
        **{name: stored[name] for name in _PLAIN},
        notes=tuple(stored["notes"]),
        warnings=tuple(stored["warnings"]),
        _estimation=estimation,
        _predictor=predictor,
        _make_naive=None if naive is None else partial(copy.copy, naive),
        _source=None,
    )


def _check_values(predictor: Predictor) -> np.ndarray:
    """A function's values at a few fixed rows, by which to know it again."""
    rows = np.outer([0.01, 0.3, 1.0, 4.0], np.linspace(1, 2, len(predictor.coef)))
    with standard_settings():
        return predictor.log_risk(rows, np.zeros(len(rows)))


def _encode_each(parts: Mapping[str, Any]) -> dict[str, Any]:
    return {name: encode(value) for name, value in parts.items()}


def _decode_each(parts: Mapping[str, Any]) -> dict[str, Any]:
    return {name: decode(value) for name, value in parts.items()}
