"""Cohorts that are tested on their own dates, and their likelihood by numerical integration."""

import numpy as np
import pandas as pd

from tests.estimators.visits.cohorts import until_first_positive

FORMULA = "Visits(id, time, result) ~ x + z"
BY_AGE = "Visits(id, time, result, entry=entry) ~ x + z"
WITH_DEATH = "Visits(id, time, result, exit=exit, died=died) ~ x + z"
WITH_BOTH = "Visits(id, time, result, entry=entry, exit=exit, died=died) ~ x + z"
OF_ILLNESS, OF_DEATH = np.array([0.7, -0.4]), np.array([0.5, 0.3])


def simulate(
    seed,
    subjects=400,
    *,
    illness=(10.0, 1.4),
    death=None,
    rise=4.0,
    ages=(0.0, 0.0),
    years=6.0,
    gaps=(1.5, 0.75),
    hurry=1.0,
    rates=(0.8, 0.95),
    ill_at_entry=0.0,
    tests_at_entry=False,
    stop=False,
):
    """A binary `x` and a normal `z`; `ill` is the true status. Everyone has a row at its entry.

    `illness` and `death` are Weibull scales and shapes; illness multiplies death's hazard by
    `rise`. `gaps` are the mean times between visits without and with `x`, and illness multiplies
    what is left of one by `hurry`. `rise` and `ill_at_entry` may be pairs too.
    """
    random = np.random.default_rng(seed)
    x, z = random.integers(0, 2, subjects), random.normal(size=subjects)
    entry, design = random.uniform(*ages, subjects), np.column_stack([x, z])

    def next_event(start, weibull, risk):
        scale, shape = weibull
        total = (start / scale) ** shape + random.exponential(size=subjects) / risk
        return scale * total ** (1 / shape)

    onset = next_event(entry, illness, np.exp(design @ OF_ILLNESS))
    onset = np.where(random.random(subjects) < np.broadcast_to(ill_at_entry, 2)[x], entry, onset)
    end, dies = entry + years, np.full(subjects, np.inf)
    if death is not None:
        risk = np.exp(design @ OF_DEATH)
        dies = next_event(entry, death, risk)
        if_ill = next_event(onset, death, risk * np.broadcast_to(rise, 2)[x])
        dies = np.where(onset < dies, if_ill, dies)

    times = [entry]
    while (times[-1] < end).any():
        planned = times[-1] + np.array(gaps)[x] * random.uniform(0.5, 1.5, subjects)
        is_new = (times[-1] < onset) & (onset < planned)
        times.append(np.where(is_new, onset + hurry * (planned - onset), planned))
    people = {"x": x, "z": z, "entry": entry, "exit": np.minimum(end, dies), "died": dies < end}
    data = pd.DataFrame(people).rename_axis("id").reset_index()
    data = data.loc[data.index.repeat(len(times))].assign(time=np.ravel(times, order="F"))
    data = data[data["time"] <= data["exit"]]
    data["ill"] = (data["time"] >= onset[data["id"]]) * 1
    chance = np.where(data["ill"], rates[0], 1 - rates[1])
    is_tested = (data["time"] > data["entry"]) | tests_at_entry
    data["result"] = ((random.random(len(data)) < chance) & is_tested) * 1
    data = (until_first_positive(data) if stop else data).reset_index(drop=True)
    return data.assign(result=data["result"].where((data["time"] > data["entry"]) | tests_at_entry))


def as_intervals(data):
    """One row for each subject, from the last negative to the first positive."""
    first = data["time"].where(data["result"] == 1).groupby(data["id"]).transform("min")
    left = data["time"].where(~(data["time"] >= first))
    columns = data.assign(left=left, right=first).groupby("id")
    return columns[["left", "right", "entry", "x", "z"]].max()


NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def dense_logs(rows, illness, death=None, rise=1.0, rates=(0.8, 0.95), well=1.0, until=np.inf):
    """One subject's log-likelihood, as an integral over the onset, sharing no code.

    `illness` and `death` are `(coefficients, log level, shape)` of Weibull hazards. With `until`,
    it is the part in which the onset is no later than that.
    """
    time, result = rows["time"].to_numpy(), rows["result"].to_numpy()
    design, entry = rows[["x", "z"]].to_numpy(), rows["entry"].iloc[0]
    end, died = (rows["exit"].iloc[0], rows["died"].iloc[0]) if death else (time[-1], False)
    end = max(end, until) if death is None and np.isfinite(until) else end
    # A row's covariates hold up to its time, and the last row's from then on.
    lows, highs = np.append(entry, time), np.append(time, np.inf)
    design = np.vstack([design, design[-1]])

    def total(model, at):
        coefficients, level, shape = model
        spans = np.clip(np.asarray(at)[..., None], lows, highs) ** shape - lows**shape
        return spans @ np.exp(level + design @ coefficients)

    def hazard(model, at):
        coefficients, level, shape = model
        risk = np.exp(level + design[np.searchsorted(time, at)] @ coefficients)
        return risk * shape * at ** (shape - 1)

    def results(onset):
        ill = time >= np.asarray(onset)[..., None]
        positive = np.where(ill, rates[0], 1 - rates[1])
        chance = np.where(np.isnan(result), 1.0, np.where(result == 1, positive, 1 - positive))
        if "truth" in rows:
            chance = chance * (rows["truth"].to_numpy() != ~ill)
        return chance.prod(axis=-1)

    def vital(onset):
        if death is None:
            return 1.0
        before = total(death, np.minimum(onset, end))
        at_end = hazard(death, end) * np.where(onset <= end, rise, 1.0) if died else 1.0
        return np.exp(-before - rise * (total(death, end) - before)) * at_end

    cuts = np.unique(np.minimum([entry, *time, end], until))
    onset = (cuts[:-1, None] + np.diff(cuts)[:, None] * (NODES + 1) / 2).ravel()
    weights = (np.diff(cuts)[:, None] * WEIGHTS / 2).ravel()
    density = hazard(illness, onset) * np.exp(-total(illness, onset))
    never = np.exp(-total(illness, end)) * vital(np.inf) * results(np.inf) * np.isinf(until)
    later = weights @ (density * vital(onset) * results(onset)) + never
    with np.errstate(divide="ignore"):
        return np.log((1 - well) * vital(entry) * results(entry) + well * later)
