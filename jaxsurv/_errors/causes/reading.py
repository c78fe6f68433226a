"""Read a description of misread causes against a study."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.partial_likelihood.event_weights import EventWeighting
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.causes.deaths import Deaths, read_deaths, time_features
from jaxsurv._errors.causes.description import MisclassifiedCause
from jaxsurv._errors.causes.imputation import beyond_reach, prepare_imputations
from jaxsurv._errors.causes.weights import CauseWeights, Estimates, weights_on
from jaxsurv._errors.misclassified.classification import combine
from jaxsurv._errors.misclassified.components import read_component
from jaxsurv._errors.misclassified.report import RateReport
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_zeros, padded_length

_UNKNOWN_WORDS = ("unknown", "missing", "not known", "undetermined")


@dataclass(frozen=True)
class MisreadCauses:
    """The D deaths' weights on K true causes: the rows `pattern` (D,) of a `table`."""

    error: MisclassifiedCause
    deaths: Deaths
    report: RateReport
    weights: CauseWeights
    estimates: Estimates
    pattern: np.ndarray
    table: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def reads_cohort(self) -> bool:
        return self.report.component.reads_cohort or bool(self.weights.imputations)

    def weighting(self, size: int) -> EventWeighting:
        """For the formula's event, in a study of `size` rows."""
        pattern, is_event = np.full(size, -1, np.int32), np.asarray(self.deaths.is_event, float)
        pattern[self.deaths.rows] = self.pattern
        parameters = jax.tree_util.Partial(weights_on, self.weights, is_event)
        model = ErrorModel(parameters, self.report.component.inputs, self.reads_cohort)
        return EventWeighting(pattern, self.table @ is_event, model)


def read_causes(
    error: MisclassifiedCause,
    study: Study,
    sampling: SamplingDesign,
    settings: Settings,
    *,
    of_all: bool = False,
) -> MisreadCauses:
    """For the formula's event or, in a study whose event is any death, `of_all` causes."""
    causes = error._coding.read(study.table[error.column])
    deaths = read_deaths(error, causes, study, of_all)
    count, read = len(deaths.rows), np.flatnonzero(deaths.recorded >= 0)
    with_cause, length = deaths.as_study(study, read), padded_length(count)

    def design(places: np.ndarray) -> np.ndarray:
        """The time of death may have steered the reviews, as a covariate may."""
        some = study.subset(deaths.rows[read[places]])
        return np.hstack([some.matrix, time_features(some)])

    component = read_component(deaths.error, deaths.error, with_cause, design)
    origin = component.origin.replace("row", "death").replace("level", "cause")
    component = dataclasses.replace(component, origin=origin)
    pattern, mixing, (report,) = combine([component], with_cause, settings)
    positive = 0 if deaths.is_event is None else int(deaths.is_event.argmax())
    report = dataclasses.replace(report, positive=positive)
    places = _padded(deaths.rows, len(sampling.weights)), _padded(read, length)
    weights, warnings = (
        CauseWeights(*places, mixing),
        causes.warnings + _doubt_labels(causes.labels),
    )
    if error.differential or len(read) < count:
        by_death = np.zeros(length, np.int32)
        by_death[read], pattern = pattern, np.arange(count)
        imputations, remarks = prepare_imputations(deaths, study, sampling.weight_of_subject)
        truth = pad_with_zeros(deaths.truth, length)
        weights, warnings = (
            CauseWeights(*places, mixing, imputations, by_death, truth),
            warnings + remarks,
        )

    estimates, table = jax.device_get(
        _weigh_causes(weights, sampling.weights, component.inputs.values)
    )
    if not np.isfinite(table).all():
        raise DataError(
            f"The models of the causes that {error.column!r} lacks have no single maximum. Use "
            "fewer terms, or merge causes."
        )
    pairs = zip(weights.imputations, estimates.coefficients, strict=True)
    weights = weights._replace(imputations=tuple(each._replace(start=at) for each, at in pairs))
    if weights.imputations and not error.differential:
        warnings += beyond_reach(weights.imputations[0])
    notes = {
        causes.note: True,
        "The true cause is modelled from the recorded one, the covariates and the time of death, "
        "so the rates shown are only averages.": error.differential,
        f"The cause is unknown for {counted(count - len(read), 'death')}, shared out by the "
        "covariates and the time of death.": len(read) < count,
    }
    said = tuple(note for note, holds in notes.items() if holds)
    return MisreadCauses(error, deaths, report, weights, estimates, pattern, table, said, warnings)


def _doubt_labels(labels: list[Any]) -> tuple[str, ...]:
    return tuple(
        f"{label!r} was taken as a cause. If it means that the cause is not known, give "
        f"unknown={label!r} (--unknown)."
        for label in labels
        if str(label).lower() in _UNKNOWN_WORDS
    )


def _padded(places: np.ndarray, beyond: int) -> np.ndarray:
    padded = pad_with_zeros(places.astype(np.int32), padded_length(len(places)))
    padded[len(places) :] = beyond
    return padded


@compiled()
def _weigh_causes(causes: CauseWeights, weights: Array, inputs: Array) -> tuple[Estimates, Array]:
    estimates = causes.estimate(causes.of_deaths(weights), inputs)
    return estimates, causes.table(estimates)
