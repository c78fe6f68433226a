"""The steps of a cumulative hazard that has no model, and their robust variance."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv._data.study import Study
from jaxsurv._engine.sampling import Squares
from jaxsurv._nonparametric.groups import RiskTable


class Steps(NamedTuple):
    """Each time's step in the cumulative hazard, its variance, and its two derivatives."""

    size: np.ndarray
    variance: np.ndarray
    by_events: np.ndarray
    by_at_risk: np.ndarray


def hazard_steps(method: str, events: np.ndarray, at_risk: np.ndarray, tied: np.ndarray) -> Steps:
    if method == "Kaplan-Meier":
        greenwood = events / (at_risk * (at_risk - events))
        return Steps(-np.log1p(-events / at_risk), greenwood, 1 / (at_risk - events), -greenwood)
    if method == "Nelson-Aalen":
        return Steps(events / at_risk, events / at_risk**2, 1 / at_risk, -events / at_risk**2)
    # The `tied` events leave one at a time, each with their mean weight.
    mean = np.where(tied > 0, events / np.maximum(tied, 1), 1.0)
    top = at_risk / mean + 1
    size = special.digamma(top) - special.digamma(top - tied)
    variance = (special.polygamma(1, top - tied) - special.polygamma(1, top)) / mean
    # The step stays as it is when both totals are scaled, which gives its slope by the events.
    return Steps(size, variance, at_risk * variance / (mean * np.maximum(tied, 1)), -variance)


def jackknife(study: Study, risks: RiskTable, steps: Steps, squares: Squares) -> np.ndarray:
    """A sum of squares of the units' influences, at every time, without a units-by-times array.

    A unit's influence is `a + b * drift`, where `a` and `b` change only when one of its rows
    enters or leaves. So the totals of a², ab and b² can be carried along.
    """
    weights, drift = study.case_weights, risks.accumulate(steps.by_at_risk)
    unit = squares.unit
    at_exit = drift[risks.last] + study.survival.event * steps.by_events[risks.last]
    changes = pd.DataFrame(
        {
            "unit": np.tile(unit * (risks.part[-1] + 1) + risks.part[risks.last], 2),
            "place": np.append(risks.first, risks.last),
            "a": np.append((steps.by_at_risk - drift)[risks.first], at_exit) * np.tile(weights, 2),
            "b": np.append(weights, -weights),
        }
    ).sort_values(["unit", "place"], kind="stable")
    after = changes.groupby("unit")[["a", "b"]].cumsum().to_numpy()
    before = after - changes[["a", "b"]].to_numpy()
    factor = np.tile(squares.factor, 2)[changes.index]

    def total(one: int, other: int) -> np.ndarray:
        change = factor * (after[:, one] * after[:, other] - before[:, one] * before[:, other])
        return risks.accumulate(np.bincount(changes["place"], change, len(drift)))

    return total(0, 0) + 2 * drift * total(0, 1) + drift**2 * total(1, 1)
