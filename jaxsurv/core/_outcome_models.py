"""What the full likelihood asks of a model of the outcome."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, runtime_checkable

from jax import Array

from jaxsurv.core._objective import PyTree

#: `outcome(curve, log_risk, error, observed)` for one subject at one true covariate value. It sums
#: over the true event time, and returns the log probability (or density) of what was observed and
#: the log probability of surviving to enter the study. It must be hashable.
OutcomeModel: TypeAlias = Callable[[PyTree, Array, PyTree, PyTree], tuple[Array, Array]]


@runtime_checkable
class Quadrature(Protocol):
    """An outcome or covariate model that integrates numerically."""

    @property
    def nodes(self) -> int: ...

    def finer(self) -> "Quadrature | None":
        """The same model with a more accurate rule; None if this one is exact or fixed."""
        ...


@runtime_checkable
class ImputedOutcome(Protocol):
    """Stands in for an `OutcomeModel` where the true outcome's distribution is known outright."""

    def imputations(self, error: PyTree, observed: PyTree) -> tuple[OutcomeModel, Array, PyTree]:
        """Another outcome model, and the (m,) probabilities of m outcomes for it to read."""
        ...


@runtime_checkable
class MixtureOutcome(Protocol):
    """An `OutcomeModel` that may know a quick way to sum over candidates, given their entry."""

    def log_mixture(
        self, curve: PyTree, shares: Array, log_risks: Array, error: PyTree, observed: PyTree
    ) -> Array | None: ...


def nodes_of(model: object) -> int:
    """The number of points at which an outcome model is integrated; zero if it is exact."""
    return model.nodes if isinstance(model, Quadrature) else 0
