"""A fit's coefficients at other values of its stated error parameters."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._data.messages import listing, nearest
from jaxsurv._engine.error_model import Inputs
from jaxsurv._engine.parameters import Parameter, restated, stated_parameters
from jaxsurv._engine.settings import Bootstrap
from jaxsurv._exceptions import DataError
from jaxsurv._results.bias import batches
from jaxsurv._results.bias.compaction import compacted
from jaxsurv._results.model import FittedModel
from jaxsurv._runtime import progress
from jaxsurv._runtime.devices import using
from jaxsurv.core._corrected_score import MANY_LEFT_OUT

_AGREEMENT = 0.1  # standard errors by which a batch may differ from a fit made for that point
STATUSES = ("converged", "unreliable", "no estimate", "infeasible")


class Estimates(NamedTuple):
    """(m, p) coefficients and standard errors, NaN where there are none, and two (m,) flags."""

    coef: np.ndarray
    se: np.ndarray
    feasible: np.ndarray
    unreliable: np.ndarray

    @property
    def status(self) -> np.ndarray:
        lacking = np.isnan(self.coef + self.se).any(axis=1)
        return np.array(STATUSES)[
            np.select([~self.feasible, lacking, self.unreliable], [3, 2, 1], 0)
        ]


def read_parameters(fit: FittedModel, names: Iterable[str] | None = None) -> list[Parameter]:
    """The named parameters; by default all that describe an error."""
    source = fit._with_data("bias analysis")[1]
    if not len(fit.coef):
        raise DataError("The model has no coefficients, so it has no bias analysis.")
    known = stated_parameters(source.errors) if source.settings.method != "naive" else {}
    active = [parameter for parameter in known.values() if not parameter.means_no_error]
    if not (active if names is None else known):
        raise DataError(
            "A bias analysis varies the numbers that a description of error states, such as "
            "sensitivity=0.8 or sd=0.5, and this fit has none. An error that was estimated, or "
            "given in a column, cannot be varied: state it."
        )
    for name in (names := None if names is None else list(names)) or ():
        if name not in known:
            raise DataError(
                f"The fit has no error parameter {name!r}.{nearest(name, known)} It has "
                f"{listing(known, 12)}."
            )
    return active if names is None else [known[name] for name in names]


class Refits:
    """Call it with (m, parameters) values. A parameter that is varied is taken as known.

    The batch is prepared at the stated values; where that means no error, at the `typical` one.
    """

    def __init__(
        self, fit: FittedModel, parameters: Sequence[Parameter], typical: np.ndarray | None = None
    ) -> None:
        self._source: Any = fit._source
        self._width, self._parameters = len(fit.coef), parameters
        self.names = [parameter.name for parameter in parameters]
        self._base = np.array([parameter.value for parameter in parameters])
        if typical is not None:
            no_error = [parameter.means_no_error for parameter in parameters]
            self._base = np.where(no_error, typical, self._base)

    def __call__(self, values: np.ndarray) -> Estimates:
        if not self.is_batched:
            return self.one_by_one(values)
        estimation = self.with_inputs._estimation
        solved: Any = estimation.solved
        feasible = self._can_be_described(values)
        for check in estimation.feasibility:
            feasible[feasible] = check.allows(self._inputs(check.inputs, values[feasible]))
        coef, se, left_out = results = np.full((3, len(values), self._width), np.nan)
        if feasible.any():
            inputs = self._inputs(solved.problem.error_model.inputs, values[feasible])
            with using(self._source.settings.devices, "bias analysis"):
                results[:, feasible] = batches.solve_at(self._compacted, inputs)[..., : self._width]
        estimates = Estimates(coef, se, feasible, left_out[:, 0] > MANY_LEFT_OUT)
        # At a limit a fit may be refused, or have no error and so another kind of variance.
        is_rate = [parameter.is_rate for parameter in self._parameters]
        is_sd = [parameter.domain == "sd" for parameter in self._parameters]
        at_limit = np.isin(values[:, is_rate], (0, 1)).any(axis=1) & np.isnan(coef[:, 0])
        if (apart := feasible & (at_limit | (values[:, is_sd] == 0).any(axis=1))).any():
            for whole, refitted in zip(estimates, self.one_by_one(values[apart]), strict=True):
                whole[apart] = refitted
        if estimation.is_tailored and not self._agrees_at_ends(values, estimates):
            self.is_batched = False
            return self.one_by_one(values)
        return estimates

    @cached_property
    def with_inputs(self) -> FittedModel:
        """The fit again, with each parameter as an input of its error model."""
        return self._fit(list(map(Parameter.varied, self._parameters, self._base)))

    @cached_property
    def is_differentiable(self) -> bool:
        if not self._source.support.smooth_in_error:
            return False
        try:
            return self.with_inputs.converged
        except DataError:  # as for a covariance with entries in columns, which takes no Estimate
            return False

    @cached_property
    def is_batched(self) -> bool:
        return not isinstance(self._source.settings.variance, Bootstrap) and self.is_differentiable

    @cached_property
    def _compacted(self) -> Any:
        return compacted(self.with_inputs._estimation, self._source.study, self._source.settings)

    def one_by_one(self, values: np.ndarray) -> Estimates:
        """A whole fit for each point."""
        coef, se = np.full((2, len(values), self._width), np.nan)
        feasible, unreliable = np.ones(len(values), bool), np.zeros(len(values), bool)
        for index, point in enumerate(progress.over(values, "point")):
            try:
                fit = self._fit(point.tolist())
            except DataError:
                feasible[index] = False
                continue
            if fit.converged:
                coef[index], se[index] = fit.coef, fit.se
                left_out: Any = fit.details.get("events_left_out", 0)
                unreliable[index] = left_out > MANY_LEFT_OUT * fit.n_events
        return Estimates(coef, se, feasible, unreliable)

    def _agrees_at_ends(self, values: np.ndarray, estimates: Estimates) -> bool:
        """Whether knots and nodes that were chosen for one point serve the farthest ones too."""
        solved = np.flatnonzero(estimates.status == "converged")
        if len(solved) == 0:
            return True
        scaled = values[solved] / np.maximum(np.ptp(values, axis=0), 1e-300)
        keys = np.column_stack([scaled, scaled.sum(axis=1)])
        ends = solved[np.unique([keys.argmin(axis=0), keys.argmax(axis=0)])]
        refitted = self.one_by_one(values[ends])
        moved = np.abs([refitted.coef - estimates.coef[ends], refitted.se - estimates.se[ends]])
        return bool((moved <= _AGREEMENT * refitted.se).all())

    def _inputs(self, inputs: Inputs, values: np.ndarray) -> np.ndarray:
        return inputs.values + (values - self._base) @ inputs.directions(self.names)

    def _can_be_described(self, values: np.ndarray) -> np.ndarray:
        """Only the entries of a covariance must be judged together; a grid repeats the others."""

        def passes(places: list[int], point: np.ndarray) -> bool:
            parameters = [self._parameters[place] for place in places]
            try:
                restated(self._source.errors, dict(zip(parameters, point.tolist(), strict=True)))
            except DataError:
                return False
            return True

        domains = [parameter.domain for parameter in self._parameters]
        together = [place for place, domain in enumerate(domains) if domain == "covariance"]
        alone = [[place] for place, domain in enumerate(domains) if domain != "covariance"]
        allowed = np.ones(len(values), bool)
        for places in filter(None, [together, *alone]):
            distinct, place = np.unique(values[:, places], axis=0, return_inverse=True)
            allowed &= np.array([passes(places, point) for point in distinct])[place]
        return allowed

    def _fit(self, values: Sequence[Any]) -> FittedModel:
        changes = dict(zip(self._parameters, values, strict=True))
        return self._source.fit_with(restated(self._source.errors, changes))
