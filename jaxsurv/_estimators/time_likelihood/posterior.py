"""The distribution of some rows' true times, in NumPy, for the checks of a fit's assumptions."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._errors.times.sizes import ErrorSizes

_RATES = np.array([1.0, 2.0])  # of the exponentials in `Posterior.basis`


class Cumulative(NamedTuple):
    """A cumulative hazard at m rows' (m, q) possible exits, and at their (m, 1) entries."""

    at_exit: np.ndarray
    at_entry: np.ndarray


@dataclass(frozen=True)
class Posterior:
    """The distribution of m rows' true times, on q nodes each.

    Attributes:
        followed: the `sizes` on the clock of censoring.
        rows: (m,) their places in the study; `weights` make them stand for all of it.
        shares: (m, q) the probabilities of the `times`.
        baseline, censoring: their hazards; `risk` (m,) multiplies the first.
    """

    study: Study
    sizes: ErrorSizes
    followed: ErrorSizes
    rows: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    shares: np.ndarray
    baseline: Cumulative
    censoring: Cumulative
    risk: np.ndarray

    @cached_property
    def design(self) -> np.ndarray:
        design = self.study.matrix[self.rows]
        return design - np.average(design, axis=0, weights=self.weights)

    @cached_property
    def event(self) -> np.ndarray:
        return self.study.survival.event[self.rows]

    @cached_property
    def has_error(self) -> np.ndarray:
        return self.sizes.moments()[1][self.rows] > 0

    @cached_property
    def strata(self) -> list[np.ndarray]:
        """The places in the sample of each stratum's rows."""
        return list(by_stratum(self.study, self.rows).values())

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(m, ...) of (..., m, q) values."""
        return np.einsum("...mq,mq->m...", values, self.shares)

    @cached_property
    def origin(self) -> float:
        return self.sizes.entry.min()

    @cached_property
    def rates(self) -> np.ndarray:
        """Faster decays than these would make `unbiased_basis` too noisy."""
        typical = np.average(self.mean(self.times), weights=self.weights) - self.origin
        return _RATES / max(typical, _RATES[-1] * self.sizes.moments()[1][self.rows].max())

    def basis(self, times: np.ndarray) -> np.ndarray:
        """(3, ...) a line and two exponentials, which have unbiased estimates under any error."""
        times = times - self.origin
        return np.stack([self.rates[0] * times, *(np.exp(-rate * times) for rate in self.rates)])

    @cached_property
    def basis_at_nodes(self) -> np.ndarray:
        return self.basis(self.times)

    @cached_property
    def unbiased_basis(self) -> np.ndarray:
        """(m, 3) from the recorded times and their classical error alone."""
        mean, sd = (each[self.rows] for each in self.sizes.moments())
        found = self.basis(self.sizes.time[self.rows] - mean)
        spread = np.maximum(np.outer(self.rates, sd), 1e-8)
        half_width = np.sqrt(3) * spread
        is_normal = self.sizes.kind == "normal"
        found[1:] /= np.exp(spread**2 / 2) if is_normal else np.sinh(half_width) / half_width
        return found.T

    def bias_by_row(self, excess: np.ndarray) -> np.ndarray:
        """(m, p) what each row adds to the coefficients' bias, per unit of its weight.

        `excess` (m, 3) is by how much a method overstates the `basis` of the row's true time. The
        score of true times is unbiased whatever the censoring, so this is one Newton step on it.
        Its terms at a delayed entry are exact, and add nothing.
        """
        powers, integrals, _ = self._smooth_terms(self.baseline, self.event, 3)
        scores, information = np.zeros_like(self.design), np.zeros((self.design.shape[1],) * 2)
        for part in self.strata:
            design, event, weights = self.design[part], self.event[part], self.weights[part]
            mass, own = (weights[:, None] * self.shares[part]).ravel(), powers[:, part]
            basis = self.basis_at_nodes[:, part].reshape(3, -1)
            basis = basis - (basis @ mass / mass.sum())[:, None]
            terms = np.concatenate([own, integrals[:, part]]).reshape(6, -1)
            slopes = least_squares((basis * mass) @ basis.T, (basis * mass) @ terms.T)
            of_powers, of_integrals = np.split(excess[part] @ slopes, 2, axis=1)

            # The mean covariates of those who fail, as a smooth function of time.
            failing = own * ((weights * event)[:, None] * self.shares[part])
            products = failing.sum(axis=2) @ design
            trend = least_squares(failing.reshape(3, -1) @ terms[:3].T, products)
            information += (design.T * (weights * event)) @ design - products.T @ trend
            exposure = self.risk[part, None] * of_integrals
            scores[part] = (
                -design * exposure[:, :1] - (event[:, None] * of_powers - exposure) @ trend
            )
        return least_squares(information, scores.T).T

    def scores_of(
        self, cumulative: Cumulative, exits: np.ndarray, risk: np.ndarray, count: int
    ) -> np.ndarray:
        """(m, count) the scores for smooth terms in the log of a hazard, the first a constant."""
        powers, integrals, before = self._smooth_terms(cumulative, exits, count)
        return exits[:, None] * self.mean(powers) - risk[:, None] * self.mean(integrals - before)

    def as_recorded(self) -> Self:
        """With the recorded times taken as true, and Nelson and Aalen's hazard of censoring."""
        time, start = self.sizes.time[self.rows], self.followed.entry[self.rows]
        if not self.sizes.entry.any():
            start = np.full(len(time), -np.inf)
        stop = np.maximum(self.followed.time[self.rows], start)
        censoring = np.zeros((2, len(self.rows), 1))
        for part in self.strata:
            exits, place = np.unique(stop[part], return_inverse=True)
            first = np.searchsorted(exits, start[part])
            weights = (self.weights * self.has_error)[part]
            waiting = np.bincount(first, weights, len(exits) + 1)[1:]
            at_risk = (np.bincount(place, weights) - waiting)[::-1].cumsum()[::-1]
            steps = np.bincount(place, weights * ~self.event[part]) / np.maximum(at_risk, 1e-300)
            censoring[:, part, 0] = np.append(0.0, steps.cumsum())[[place + 1, first]]
        return dataclasses.replace(
            self,
            times=time[:, None],
            shares=np.ones((len(time), 1)),
            baseline=Cumulative(*0 * censoring),
            censoring=Cumulative(*censoring),
        )

    def _smooth_terms(
        self, cumulative: Cumulative, exits: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(count, m, q) smooth functions of time, and their integrals up to exit and to entry.

        They are a constant and powers of `exp(-cumulative)`, in units of its mean where rows exit.
        """
        values = np.hstack(cumulative) - cumulative.at_entry.min()
        unit = max(self.mean(values[:, :-1])[exits].mean(), 1e-300)
        decay, powers = np.exp(-values / unit), [np.ones_like(values)]
        for _ in range(1, count):
            powers.append(powers[-1] * decay)
        integrals = np.stack([values, *(unit * (1 - powers[k]) / k for k in range(1, count))])
        return np.stack(powers)[..., :-1], integrals[..., :-1], integrals[..., -1:]


def least_squares(squares: np.ndarray, products: np.ndarray) -> np.ndarray:
    """From cross-products, whatever the columns' units. Redundant columns share their slope."""
    scale = np.sqrt(np.abs(np.diag(squares)))
    scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    return np.linalg.pinv(squares / scale, 1e-10, hermitian=True) / scale @ products


def by_stratum(study: Study, rows: np.ndarray) -> dict[int, np.ndarray]:
    strata = np.zeros(len(rows), int) if study.strata is None else study.strata[rows]
    return {stratum: np.flatnonzero(strata == stratum) for stratum in np.unique(strata)}
