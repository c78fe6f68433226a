"""The Aalen-Johansen estimator with a weight on each death's cause, and its jackknife variance."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv._data.study import Study
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._nonparametric.groups import RiskTable


class ErrorPart(NamedTuple):
    """How r estimates that the causes' weights follow from vary, and how they move a cause's.

    Attributes:
        by_weight: (D, r) their derivatives by the deaths' case weights.
        from_inputs: (r, r) their covariance that is due to anything outside the cohort.
        moves: (r, D) the slopes of the deaths' weights on the cause.
    """

    by_weight: np.ndarray
    from_inputs: np.ndarray
    moves: np.ndarray


@dataclass(frozen=True)
class AalenJohansen:
    """What all causes share, at each place of a `RiskTable`.

    Attributes:
        deaths: (D,) the rows that end in any event.
        unit_step: what one death adds to a curve: the survival just before, over those at risk.
        scales: (n,) the standard deviations of the case weights, as the sandwich takes them.
        units: (n,) each row's cluster, or None.
    """

    risks: RiskTable
    deaths: np.ndarray
    weights: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray
    unit_step: np.ndarray
    scales: np.ndarray
    units: np.ndarray | None

    @classmethod
    def of(cls, study: Study, parts: np.ndarray, sampling: SamplingDesign) -> Self:
        event, weights = study.survival.event, study.case_weights
        risks = RiskTable.of(study.survival, parts)
        events = risks.leaving(weights * event)
        # Counting rows tells exactly when everyone at risk fails, which rounding could hide.
        is_last = risks.at_risk(np.ones(len(event))) == risks.leaving(event * 1.0)
        at_risk = np.where(is_last, events, risks.at_risk(weights))
        risks.warn_of_early_end(is_last, "Survival", stacklevel=4)
        logs = np.log1p(-np.where(is_last, 0.0, events / at_risk))
        has_ended = risks.accumulate(is_last * 1.0) > is_last
        before = np.where(has_ended, 0.0, np.exp(risks.accumulate(logs) - logs))
        scales = np.sqrt(weights) if sampling.counts else weights
        deaths = np.flatnonzero(event)
        return cls(risks, deaths, weights, at_risk, events, before / at_risk, scales, study.cluster)

    def counted(self, shares: np.ndarray) -> np.ndarray:
        """The total of the deaths' (D,) `shares` at each place."""
        places, weights = self.risks.last[self.deaths], self.weights[self.deaths]
        return np.bincount(places, weights * shares, len(self.events))

    def curve(self, shares: np.ndarray) -> np.ndarray:
        """The cumulative incidence of a cause that has those shares of the deaths."""
        return self.risks.accumulate(self.unit_step * self.counted(shares))

    def variance(self, shares: np.ndarray, error: ErrorPart | None) -> np.ndarray:
        """The sum of the squares of the units' influences, without a units-by-times array.

        An influence is a combination of three curves, with coefficients that change only when a
        row enters or leaves. So the totals of their products can be carried along.
        """
        risks, curve = self.risks, self.curve(shares)
        coefficients, curves = self._influences(shares, curve)
        places = np.append(risks.first, risks.last)
        units = np.tile(np.arange(len(self.scales)) if self.units is None else self.units, 2)
        if self.units is None:
            after = np.cumsum(coefficients.reshape(3, 2, -1), axis=1).reshape(3, -1)
        else:
            order = np.argsort(places, kind="stable")
            running = pd.DataFrame(coefficients.T).iloc[order]
            after = running.groupby([units[order], risks.part[places[order]]]).cumsum()
            after = after.sort_index().to_numpy().T
        before = after - coefficients

        def carried(changes: np.ndarray) -> np.ndarray:
            return risks.accumulate(np.bincount(places, changes, len(curve)))

        total = np.zeros(len(curve))
        for one, other in zip(*np.triu_indices(3), strict=True):
            products = carried(after[one] * after[other] - before[one] * before[other])
            total += (1 if one == other else 2) * curves[one] * curves[other] * products
        if error is None:
            return total

        slopes = np.array([self.curve(moves) for moves in error.moves])
        by_unit = [
            np.bincount(units[self.deaths], self.scales[self.deaths] * column, units.max() + 1)
            for column in error.by_weight.T
        ]
        for slope, influence in zip(slopes, by_unit, strict=True):
            if influence.any():
                with_error = [carried(part * influence[units]) for part in coefficients]
                total += 2 * slope * np.sum(curves * with_error, axis=0)
        covariance = np.inner(by_unit, by_unit) + error.from_inputs
        return total + np.sum(covariance @ slopes * slopes, axis=0)

    def _influences(self, shares: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(3, 2n) the changes in the coefficients at the entries and the exits; and the curves.

        A row moves a step of the curve itself, and by way of survival everything after that step.
        """
        risks, deaths, surviving = self.risks, self.deaths, self.at_risk - self.events
        by_death = np.divide(1.0, surviving, np.zeros(len(curve)), where=surviving > 0)
        of_survival = -by_death * self.events / self.at_risk
        own = curve * of_survival - self.unit_step * self.counted(shares) / self.at_risk
        steps = np.array([own, of_survival])
        drifts = np.array([risks.accumulate(part) for part in steps])
        exits, last = drifts[:, risks.last], risks.last[deaths]
        exits[0, deaths] += self.unit_step[last] * shares + (curve * by_death)[last]
        exits[1, deaths] += by_death[last]
        changes = np.hstack([(steps - drifts)[:, risks.first], exits])
        changes = np.vstack([changes, np.repeat([1.0, -1.0], len(self.scales))])
        curves = np.array([np.ones(len(curve)), -curve, drifts[0] - curve * drifts[1]])
        return changes * np.tile(self.scales, 2), curves
