"""A partial likelihood whose rows are cut into episodes, as a function of whole rows' weights."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._objective import PyTree


class Episodes(NamedTuple):
    """A cohort of episodes, with each one's row and whether it is more than padding.

    Without an `owner`, each row is one episode.
    """

    cohort: core.Cohort
    owner: PyTree = None
    is_real: PyTree = None

    @classmethod
    def of(cls, cohort: core.Cohort, owner: np.ndarray) -> Self:
        length = padded_length(len(owner))
        return cls(cohort, pad_with_first(owner, length), np.arange(length) < len(owner))

    def weights_from(self, weights: Array) -> Array:
        """Each episode has the weight of its row."""
        return weights if self.owner is None else weights[self.owner] * self.is_real

    def replacing(self, **parts: Any) -> "Episodes":
        """With other parts of the cohort."""
        return self._replace(cohort=self.cohort._replace(**parts))


@dataclass(frozen=True)
class OverEpisodes:
    """A partial likelihood of episodes, as an objective of the weights of whole rows."""

    likelihood: core.PartialLikelihood

    def __call__(self, params: Array, weights: Array, error: PyTree, data: Episodes) -> Array:
        return self.likelihood(params, data.weights_from(weights), error, data.cohort)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, data: Episodes
    ) -> core.Derivatives:
        return self.likelihood.derivatives(params, data.weights_from(weights), error, data.cohort)

    def log_hazard_steps(
        self, params: Array, weights: Array, error: PyTree, data: Episodes
    ) -> Array:
        return self.likelihood.log_hazard_steps(
            params, data.weights_from(weights), error, data.cohort
        )
