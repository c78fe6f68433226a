"""What a curve is made from, for exact times and for intervals."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.study import Study
from jaxsurv._nonparametric.groups import RiskTable
from jaxsurv._nonparametric.intervals import IntervalTable
from jaxsurv._nonparametric.steps import Steps, hazard_steps, jackknife
from jaxsurv._nonparametric.variances import Variance


class Tally(NamedTuple):
    """At each time of `risks`: the cumulative hazard's step and variance, and the table's counts.

    Attributes:
        rows: each `weight` joins its `part` after `start`, and leaves it after `stop`.
    """

    risks: RiskTable
    steps: np.ndarray
    variance: np.ndarray
    counts: dict[str, np.ndarray]
    rows: pd.DataFrame


def tally_times(study: Study, parts: np.ndarray, chosen: Variance, method: str) -> Tally:
    outcome, weights = study.survival, study.case_weights
    risks = RiskTable.of(outcome, parts)
    events = risks.leaving(weights * outcome.event)
    censored, at_risk = risks.leaving(weights * ~outcome.event), risks.at_risk(weights)
    # Counting rows tells exactly when everyone at risk fails, which rounding could hide.
    tied = risks.leaving(outcome.event * 1.0)
    at_risk = np.where(risks.at_risk(np.ones(len(weights))) == tied, events, at_risk)
    with np.errstate(all="ignore"):
        steps = hazard_steps(method, events, at_risk, tied if chosen.is_robust else events)
        has_ended = risks.accumulate(np.isinf(steps.size) * 1.0) > 0
        finite = Steps(*(np.where(has_ended, 0.0, part) for part in steps))
        variance = (
            sum(jackknife(study, risks, finite, squares) for squares in chosen.squares)
            if chosen.is_robust
            else risks.accumulate(finite.variance)
        )
    counts = {"time": risks.time, "at_risk": at_risk, "events": events, "censored": censored}
    start = -np.inf if outcome.start is None else outcome.start
    rows = pd.DataFrame({"part": parts, "start": start, "stop": outcome.stop, "weight": weights})
    return Tally(risks, steps.size, np.asarray(variance), counts, rows)


def tally_intervals(study: Study, parts: np.ndarray, chosen: Variance) -> Tally:
    outcome, weights = study.outcome.likelihood(), study.case_weights
    risks = IntervalTable.fitted(outcome, parts, weights)
    counts = {"time": risks.time, "earliest": risks.earliest, "at_risk": risks.at_risk(weights)}
    counts["events"] = risks.leaving(weights * outcome.event)
    counts["censored"] = risks.leaving(weights * ~outcome.event)
    # The expected exits are not those of any one row, so the entries are listed apart from them.
    exits = {"part": risks.part, "stop": risks.time, "weight": risks.leaving(weights)}
    entries = {"part": parts, "start": outcome.entry, "weight": weights * risks.is_followed}
    rows = pd.DataFrame(exits | {"start": -np.inf})
    if outcome.entry is not None:
        rows = pd.concat([rows, pd.DataFrame(entries | {"stop": -np.inf})])
    variance = risks.variance(weights, chosen.squares if chosen.is_robust else None)
    return Tally(risks, risks.steps, variance, counts, rows)
