"""The model of misclassified covariates: how common each true level is, and how it is read."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsurv._errors.misclassified.mixing import joint_levels
from jaxsurv._errors.misclassified.prevalence import prevalence
from jaxsurv._errors.misclassified.rates import (
    LatentClasses,
    Patterns,
    probability_of_readings,
    with_truth,
)
from jaxsurv.core._full_likelihood import Candidates, Subjects
from jaxsurv.core._objective import PyTree


@dataclass(frozen=True)
class FreeRates:
    """One component's rates as parameters of the likelihood: those of its `LatentClasses`.

    Unless it `is_outside`, they lack the prevalences, which the cohort has in another form.
    """

    classes: LatentClasses
    size: int
    is_outside: bool

    def matrices(self, params: Array) -> Array:
        groups, levels, _ = self.classes.shape
        idle = jnp.ones(0 if self.is_outside else groups * (levels - 1))
        return self.classes.unpack(jnp.concatenate([idle, params]))[1]


@dataclass(frozen=True)
class TrueLevels:
    """A `CovariateModel` for K levels. A subject's features are those of the prevalence.

    Attributes:
        prevalences: the number of parameters of the prevalence. With none, the error parameters
            are a table of P(true | recorded), with a row for each pattern.
        rates: for each component, its free rates or None. Its error parameters are then the
            counts of an outside study, or its matrices. Its shared data are the cohort's
            `Patterns`, and those of that study.
        entry: whether there is delayed entry.
    """

    nodes: int
    prevalences: int = 0
    rates: tuple[FreeRates | None, ...] = ()
    entry: bool = False

    @property
    def size(self) -> int:
        return self.prevalences + sum(free.size for free in self.rates if free)

    def __call__(
        self, params: Array, error: PyTree, subject: Subjects, shared: PyTree
    ) -> tuple[Candidates, Candidates | None]:
        row = subject.covariates
        if self.prevalences:
            prior = prevalence(params[: self.prevalences], subject.features)
            joint = prior * self._evidence(params, error, shared)[row.pattern]
        else:
            prior = joint = error[row.pattern]
        return Candidates(row, joint), Candidates(row, prior) if self.entry else None

    def outside(self, params: Array, error: PyTree, shared: PyTree) -> Array | float:
        return sum(
            free.classes(part, error[index], None, shared[index][1])
            for index, (free, part) in enumerate(zip(self.rates, self.split(params), strict=True))
            if free and free.is_outside
        )

    def split(self, params: Array) -> list[Array]:
        """Each component's parameters."""
        parts, first = [], self.prevalences
        for free in self.rates:
            parts.append(params[first : (first := first + (free.size if free else 0))])
        return parts

    def _evidence(self, params: Array, error: PyTree, shared: PyTree) -> Array:
        """(P, K) the probability of each pattern's readings, given each true level."""

        def of(
            free: FreeRates | None, parameters: Array, given: Array, tables: list[Patterns]
        ) -> Array:
            read = probability_of_readings(free.matrices(parameters) if free else given, tables[0])
            # Only free rates learn from how a validated row was read.
            return (
                read * with_truth(1 + 0 * read, tables[0]) if free else with_truth(read, tables[0])
            )

        return joint_levels(list(map(of, self.rates, self.split(params), error, shared)))
