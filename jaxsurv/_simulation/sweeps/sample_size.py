"""The sample size that gives a target power, found by simulation."""

import math
import warnings
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._simulation.scenarios.base import Scenario, as_scenario
from jaxsurv._simulation.sweeps.plan import make_plan, whole_number
from jaxsurv._simulation.sweeps.running import run_plan

_NORMAL = NormalDist()
_MOST_TRIALS = 10
_LARGEST_JUMP = 16
_SMALLEST = 10


@dataclass(frozen=True, eq=False)
class SampleSize:
    """The result of `sample_size`.

    Attributes:
        n: the number of subjects, and `mc_se` its Monte Carlo standard error.
        power: the target.
        trials: the `n`, `power`, `power_mc_se` and `failed` replicates of each size that was run.

    Example:
        >>> def normal(key, n=30):
        ...     return {"x": 0.5 + jax.random.normal(key, (n,))}, {"mean": 0.5}
        >>> size = js.sample_size(normal, lambda data, given: (data["x"].mean(), given.n**-0.5))
        >>> list(size.trials)
        ['n', 'power', 'power_mc_se', 'failed']
    """

    n: int
    mc_se: float
    power: float
    trials: pd.DataFrame = field(repr=False)


def sample_size(
    scenario: Any,
    estimator: Any,
    *,
    power: float = 0.8,
    level: float = 0.95,
    term: str | None = None,
    replicates: int = 2000,
    largest: int = 200_000,
    seed: int = 0,
    scheduler: Any = None,
    progress: bool | None = None,
) -> SampleSize:
    """The `n` at which the Wald interval of `level` excludes zero with the chance `power`.

    The search starts at the scenario's own `n`, and simulates until the power is within two Monte
    Carlo errors of the target. The last trial is then scaled, by the rule that the mean of the
    test statistic grows with the square root of n. A failed replicate rejects nothing.

    Args:
        scenario: as for `sweep`, with a value called `n`.
        estimator: a name, a function or options of `fit`, as for `sweep`.
        power: the target.
        level: of the interval.
        term: the one to test; by default the first.
        replicates: how many at each size.
        largest: the search is refused if it would have to go beyond this `n`.
        seed, scheduler, progress: as for `sweep`.

    Returns:
        The size, its Monte Carlo error and the trials behind it.

    Example:
        >>> def normal(key, n=30):
        ...     return {"x": 0.5 + jax.random.normal(key, (n,))}, {"mean": 0.5}
        >>> size = js.sample_size(normal, lambda data, given: (data["x"].mean(), given.n**-0.5))
        >>> abs(size.n - 31.4) < 3 * size.mc_se  # the formula for a normal mean gives 31.4
        True
    """
    base = as_scenario(scenario)
    if type(base._values.get("n")) is not int:
        raise DataError(f"The scenario {base._name} needs a whole number called n, to vary.")
    if (
        not isinstance(level, float)
        or not isinstance(power, float)
        or not 0 < 1 - level < power < 1
    ):
        raise DataError("level and power must lie between 0 and 1, with power above 1 - level.")
    replicates = whole_number("replicates", replicates, 100)
    largest = whole_number("largest", largest, _SMALLEST)
    critical = _NORMAL.inv_cdf((1 + level) / 2)
    needed, noise = critical + _NORMAL.inv_cdf(power), math.sqrt(power * (1 - power) / replicates)

    n, trials = min(base._values["n"], largest), []
    for _ in range(_MOST_TRIALS):
        trial, mean_statistic = _trial(
            base.replace(n=n), estimator, term, level, replicates, seed, scheduler, progress
        )
        trials.append(trial)
        if 2 * (1 - level) < trial["power"] < 0.995:
            mean_statistic = critical + _NORMAL.inv_cdf(trial["power"])
        factor = (needed / max(mean_statistic, 1e-9)) ** 2
        # Whatever the statistic says, failures may be what holds the power down.
        factor = factor if (factor > 1) == (trial["power"] < power) else 2.0 if factor < 1 else 0.5
        factor = 1.0 if trial["power"] == power else factor
        proposed = math.ceil(n * np.clip(factor, 1 / _LARGEST_JUMP, _LARGEST_JUMP))
        if abs(trial["power"] - power) <= 2 * noise and trial["failed"] < (1 - power) * replicates:
            if trial["failed"]:
                message = f"At n = {n:,}, {trial['failed']:,} of {replicates:,} replicates failed."
                warnings.warn(f"{message} They count against the power.", FitWarning, stacklevel=2)
            mc_se = 2 * proposed * noise / (_NORMAL.pdf(_NORMAL.inv_cdf(power)) * needed)
            return SampleSize(proposed, mc_se, power, pd.DataFrame(trials))
        proposed = _within_bracket(min(max(proposed, _SMALLEST), largest), trials, power)
        if proposed in (earlier["n"] for earlier in trials):
            break
        n = proposed
    tried = ", ".join(f"{earlier['power']:.3f} at n = {earlier['n']:,}" for earlier in trials)
    raise DataError(
        f"No n from {_SMALLEST} to largest = {largest:,} was found to give the power {power:g}: "
        f"it is {tried}."
    )


def _trial(
    scenario: Scenario, estimator: Any, term: str | None, level: float, replicates: int, *rest: Any
) -> tuple[dict[str, Any], float]:
    """A row of `trials`, and the size of the mean test statistic."""
    seed, scheduler, progress = rest
    plan = make_plan(scenario, None, {"estimator": estimator}, seed)
    result = run_plan(plan, replicates, scheduler=scheduler, progress=progress)
    summary = result.summary(level).set_index("term")
    term = summary.index[0] if term is None else term
    if term not in summary.index:
        raise DataError(f"There is no term {term!r}; the scenario has {listing(summary.index)}.")
    row = summary.loc[term]
    if row["truth"] == 0:
        raise DataError(f"The true effect of {term!r} is zero, so no sample size gives power.")
    if np.isnan(row["power"]):
        raise DataError("The estimator gives no standard errors, so it has no test.")
    reasons = [text for block in result._blocks for text in block.reasons.values()]
    if reasons and row["failed"] == replicates:
        raise DataError(f"Every replicate was refused: {reasons[0]}")
    fits = result.replicates.query("term == @term")
    statistic = abs((fits["estimate"] / fits["se"]).fillna(0).mean())
    trial = {name: row[name] for name in ("power", "power_mc_se", "failed")}
    return {"n": scenario._values["n"], **trial}, statistic


def _within_bracket(n: int, trials: list[dict[str, Any]], power: float) -> int:
    """`n`, or the middle of the sizes that are known to be too small and too large."""
    low = max((trial["n"] for trial in trials if trial["power"] < power), default=0)
    high = min((trial["n"] for trial in trials if trial["power"] > power), default=math.inf)
    return round(math.sqrt(low * high)) if 0 < low < high < math.inf and not low < n < high else n
