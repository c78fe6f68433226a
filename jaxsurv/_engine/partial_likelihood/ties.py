"""The rules for tied events that need more than a layout of the risk sets."""

import dataclasses

import numpy as np

from jaxsurv import core
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import Study
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_zeros, padded_length
from jaxsurv.core._exact_ties import DiscreteLikelihood, MarginalLikelihood
from jaxsurv.core._risks import Risk
from jaxsurv_kernels._subset_sums import Subsets

MAX_REPEATED_ROWS = 50_000_000
MAX_DISCRETE_STEPS = 200_000_000  # rows passed, times the largest number of tied events

_NAMES = {"marginal": "the exact marginal likelihood", "discrete": "the exact discrete likelihood"}


def ties_note(settings: Settings) -> str:
    return f"Ties: {_NAMES.get(settings.ties, settings.ties.capitalize())}."


def prepare_ties(study: Study, settings: Settings) -> tuple[Study, Settings]:
    """Check the weights against the rule, and repeat the rows that it cannot weight."""
    ties, weights = settings.ties, study.case_weights
    if ties in ("efron", "breslow") or not isinstance(study.outcome, Survival):
        return study, settings
    is_sampled = study.cluster is not None or settings.variance == "robust"
    if not study.has_whole_weights or (is_sampled and (weights != 1).any()):
        raise DataError(
            f"ties={ties!r} takes weights as counts, so they must be whole numbers, without "
            "cluster or variance='robust'. For sampling weights use 'efron' or 'breslow'."
        )
    if ties == "discrete" and (
        study.cluster is not None or settings.variance not in (None, "model")
    ):
        raise DataError(
            "ties='discrete' has model-based standard errors only. For clusters, a sandwich or a "
            "bootstrap use ties='marginal' or 'efron'."
        )
    if ties == "efron-counts":
        settings = dataclasses.replace(settings, ties="efron")
    if ties == "marginal" or study.weights is None:
        return study, settings
    copies = np.where(study.outcome.event | (ties == "discrete"), weights, 1)
    if copies.sum() > MAX_REPEATED_ROWS:
        raise DataError(
            f"ties={ties!r} repeats rows by their weights, which makes {copies.sum():,.0f}; the "
            f"limit is {MAX_REPEATED_ROWS:,}. Use 'breslow' or 'marginal'."
        )
    rows = np.repeat(np.arange(len(copies)), copies.astype(int))
    return dataclasses.replace(study.subset(rows), weights=(weights / copies)[rows]), settings


def partial_likelihood(risk: Risk, settings: Settings) -> core.PartialLikelihood:
    """The likelihood of a risk that is the exponential of its event term."""
    return (MarginalLikelihood if settings.ties == "marginal" else core.PartialLikelihood)(risk)


def as_discrete(problem: Problem, study: Study) -> Problem:
    """An ordinary partial likelihood, with its tied events under the discrete model."""
    outcome = study.survival
    span = len(outcome.times) + 1
    origin = np.zeros(len(outcome.event), int) if study.strata is None else study.strata * span
    leaves = origin + outcome.stop_rank + 1
    slots, sizes = np.unique(leaves[outcome.event], return_counts=True)
    slots, sizes = slots[sizes > 1], sizes[sizes > 1]
    if len(slots) == 0:
        return problem
    enters = origin if outcome.start_rank is None else origin + outcome.start_rank + 1
    first, after = (np.searchsorted(slots, key, side="right") for key in (enters, leaves))
    # Without delayed entry a stratum's risk sets are nested, so each row is passed once.
    is_nested = outcome.start_rank is None
    passes = np.minimum(after - first, 1) if is_nested else after - first
    if (steps := int(passes.sum()) * int(sizes.max())) > MAX_DISCRETE_STEPS:
        raise DataError(
            f"ties='discrete' would take {steps:,} steps, with up to {sizes.max():,} tied events; "
            f"the limit is {MAX_DISCRETE_STEPS:,}. Use ties='marginal' or 'efron'."
        )
    rows = np.repeat(np.arange(len(passes)), passes)
    slot = after[rows] - 1 - _places(rows)
    order = np.argsort(-slot, kind="stable")
    rows, slot = rows[order], slot[order]
    place = _places(slots[slot] // span if is_nested else slot)
    size = np.where(np.diff(slot, append=-1) != 0, sizes[slot], 0)
    arrays = (pad_with_zeros(array, padded_length(len(rows))) for array in (rows, place, size))
    subsets = Subsets(*arrays, padded_length(int(sizes.max()), 2))  # type: ignore[call-arg, arg-type]
    untied = ~np.isin(leaves[problem.data.risk_sets.event_row], slots)
    data = problem.data._replace(kept=untied), subsets
    return dataclasses.replace(problem, objective=DiscreteLikelihood(problem.objective), data=data)  # type: ignore[arg-type]


def _places(labels: np.ndarray) -> np.ndarray:
    """How many entries come before each one in its run of equal labels."""
    index = np.arange(len(labels))
    return index - np.maximum.accumulate(np.where(np.diff(labels, prepend=-1) != 0, index, 0))
