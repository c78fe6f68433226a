"""Run a sweep, resume it from its folder, or draw one of its tables."""

import contextlib
import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._simulation.scenarios.base import as_scenario
from jaxsurv._simulation.sweeps.folder import Folder
from jaxsurv._simulation.sweeps.plan import MOST_RESULTS, Plan, make_plan, whole_number
from jaxsurv._simulation.sweeps.programs import Runner, draw_table
from jaxsurv._simulation.sweeps.progress import progress_of
from jaxsurv._simulation.sweeps.results import REFUSED, STATUSES, Block, Sweep
from jaxsurv._simulation.sweeps.through_fit import ThroughFit
from jaxsurv._simulation.sweeps.workers import Chunk, Workers, workers_for

_CHUNK, _CHUNK_THROUGH_FIT = 512, 16
_PROBE = 2  # replicates of each cell that are run again before a folder is resumed


def simulate(scenario: Any, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
    """One table from a scenario: the very one that a sweep with this seed fits as `replicate`.

    Args:
        scenario: as for `sweep`.
        seed: with the scenario's values and `replicate`, it fixes the data.
        replicate: its index, from 0.

    Returns:
        The scenario's columns, the true values among them.

    Example:
        >>> list(js.simulate(js.scenarios.Misclassification(n=100), seed=1))
        ['time', 'event', 'x', 'x_true']
    """
    numbers = whole_number("seed", seed, 0), whole_number("replicate", replicate, 0)
    if numbers[1] >= MOST_RESULTS:
        raise DataError(f"replicate must be below {MOST_RESULTS:,}.")
    return draw_table(as_scenario(scenario), *numbers)


def sweep(
    scenario: Any,
    grid: Any = None,
    estimators: Any = None,
    *,
    replicates: int = 1000,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Fit each estimator to `replicates` data sets in each cell of a grid.

    Args:
        scenario: one from `jaxsurv.scenarios`, or a function `(key, **values)` that returns the
            columns and the truth.
        grid: the values to cross, such as `{"n": [500, 2000], "sd": [0.5, 1]}`; or a list or table
            of cells. Names in a tuple move together. `assumed_sd` changes `sd` for the estimators
            alone.
        estimators: a list of the scenario's own by name (by default all), of functions
            `(data, scenario)` and of `extend.Estimator`s; or a dictionary of them by label, in
            which a dictionary gives options of `fit`.
        replicates: how many in each cell.
        seed: with a cell's values and a replicate's index, it fixes that replicate's data.
        folder: where finished chunks are kept. The same call resumes from them, and a call with
            more replicates adds to them.
        chunk_size: replicates in one unit of work and storage. It does not change the results.
        scheduler: a Dask client, cluster or scheduler address. By default this machine's devices.
        progress: whether to show it; by default only on a terminal or in a notebook.

    Returns:
        Every replicate's estimates, with their summary and plots.

    Warns:
        FitWarning: if any replicate gave no estimate.

    Example:
        >>> scenario = js.scenarios.Misclassification(n=100)
        >>> js.sweep(scenario, {"sensitivity": [0.7, 0.9]}, ["naive"], replicates=8)
        <Sweep of Misclassification: cells=2, fits=16, failed=0>
    """
    plan = make_plan(as_scenario(scenario), grid, estimators, seed)
    result = run_plan(plan, replicates, folder, chunk_size, scheduler, progress)
    for message in failures_of(result):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """The finished replicates in a folder."""
    folder = Folder(path)
    manifest, blocks = folder.manifest(), folder.blocks()
    left = _chunks_left(blocks, len(manifest["cells"]), manifest["replicates"], MOST_RESULTS)
    if left:
        lacking = counted(sum(chunk.stop - chunk.start for chunk in left), "replicate")
        warnings.warn(f"The sweep is unfinished: it lacks {lacking}.", FitWarning, stacklevel=3)
    return Sweep(manifest, manifest["terms"], blocks)


def run_plan(
    plan: Plan,
    replicates: int,
    path: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Run what the folder at `path` lacks."""
    replicates = whole_number("replicates", replicates, 1)
    runner, total = Runner(plan), len(plan.cells) * replicates
    if chunk_size is None:
        chunk_size = _default_chunk_size(runner, total)
    chunk_size = whole_number("chunk_size", chunk_size, 1)
    if (results := total * len(plan.estimators) * len(runner.terms)) > MOST_RESULTS:
        raise DataError(f"The sweep has {results:,} estimates; the limit is {MOST_RESULTS:,}.")
    study, folder = plan.describe(), None if path is None else Folder(path)
    with workers_for(runner, scheduler) as workers:
        blocks = []
        if folder is not None:
            folder.claim(study, runner.terms, replicates)
            blocks = folder.blocks()
        left = _chunks_left(blocks, len(plan.cells), replicates, chunk_size)
        if folder is not None and (left or not plan.is_built_in):
            _check_same_results(folder, blocks, workers)
        if folder is not None:
            folder.grow_to(replicates)
        done = total - sum(chunk.stop - chunk.start for chunk in left)
        with (
            progress_of(total, done, progress) as advance,
            contextlib.closing(workers(left)) as run,
        ):
            for block in run:
                if folder is not None:
                    folder.write(block)
                blocks.append(block)
                advance(len(block.truth))
    wanted = [_before(block, replicates) for block in blocks if block.start < replicates]
    return Sweep(study, runner.terms, sorted(wanted, key=lambda block: block[:2]))


def failures_of(result: Sweep) -> list[str]:
    """A sentence for each estimator that failed in some replicate."""
    statuses = np.concatenate([result._of_cell(cell)[-1] for cell in result.cells.index])
    reasons = {label: text for block in result._blocks for label, text in block.reasons.items()}
    messages = []
    for label, status in zip(result._estimators, statuses.T, strict=True):
        counts = np.bincount(status, minlength=len(STATUSES))
        if counts[0] < len(status):
            kinds = [
                f"{STATUSES[code]}: {counts[code]:,}" for code in np.unique(status[status > 0])
            ]
            example = f" One refusal: {reasons[label]}" if label in reasons else ""
            messages.append(
                f"{label!r} failed in {len(status) - counts[0]:,} of {len(status):,} replicates "
                f"({', '.join(kinds)}). The summary counts them by cell, and its bias, variance "
                f"and coverage leave them out.{example * bool(counts[REFUSED])}"
            )
    return messages


def _default_chunk_size(runner: Runner, total: int) -> int:
    if any(isinstance(estimator, ThroughFit) for estimator in runner.estimators.values()):
        return _CHUNK_THROUGH_FIT
    # A small study is cut finer, so that every worker has a share.
    share = max(total // 16, 32)
    return min(_CHUNK, 1 << (share.bit_length() - 1))


def _chunks_left(blocks: Sequence[Block], cells: int, replicates: int, size: int) -> list[Chunk]:
    finished = defaultdict(list)
    for block in blocks:
        finished[block.cell].append((block.start, block.stop))
    chunks = []
    for cell in range(cells):
        start = 0
        for begins, ends in [*sorted(finished[cell]), (replicates, replicates)]:
            while start < min(begins, replicates):
                chunks.append(
                    Chunk(cell, start, min(start - start % size + size, begins, replicates))
                )
                start = chunks[-1].stop
            start = max(start, ends)
    return chunks


def _check_same_results(folder: Folder, blocks: Sequence[Block], workers: Workers) -> None:
    """Names and values cannot show that a function was edited. Its results can."""
    first = {block.cell: _before(block, block.start + _PROBE) for block in reversed(blocks)}
    probes = [Chunk(block.cell, block.start, block.stop) for block in first.values()]
    with contextlib.closing(workers(probes)) as run:
        for again in run:
            stored = first[again.cell]
            converged = stored.status == 0
            pairs = [(again.truth, stored.truth), (again.status == 0, converged)]
            pairs += [(again[part][converged], stored[part][converged]) for part in (3, 4)]  # type: ignore[index]
            if not all(np.allclose(*pair, rtol=1e-6, atol=1e-9, equal_nan=True) for pair in pairs):
                raise folder.refusal(
                    f"the code now gives other results for replicate {stored.start} of cell "
                    f"{stored.cell}"
                )


def _before(block: Block, stop: int) -> Block:
    arrays = (array[: stop - block.start] for array in block[2:6])
    return Block.of(block.cell, block.start, arrays, block.reasons)
