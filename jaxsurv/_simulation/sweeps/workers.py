"""Share chunks among this machine's devices, or among the workers of a Dask cluster."""

import contextlib
import itertools
import pickle
import queue
import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple, TypeAlias

import jax

from jaxsurv._exceptions import DataError
from jaxsurv._runtime.cores import cores
from jaxsurv._simulation.sweeps.plan import Plan
from jaxsurv._simulation.sweeps.programs import Runner
from jaxsurv._simulation.sweeps.results import Block

_CONNECT_SECONDS = 15
_KEPT_RUNNERS = 4


class Chunk(NamedTuple):
    """The replicates of one cell from `start` until before `stop`."""

    cell: int
    start: int
    stop: int


#: Runs chunks, and yields each one's results as it finishes.
Workers: TypeAlias = Callable[[Sequence[Chunk]], Generator[Block, None, None]]


@contextlib.contextmanager
def workers_for(runner: Runner, scheduler: Any) -> Iterator[Workers]:
    """`scheduler` is None for this machine, or a Dask client, cluster or address."""
    if scheduler is None:
        yield lambda chunks: _on_devices(runner, chunks)
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError("Running on a cluster needs Dask: install jaxsurv[cluster].") from None
    parcel = _Parcel(runner.plan)
    if isinstance(scheduler, Client):
        connection: Any = contextlib.nullcontext(scheduler)
    else:
        try:
            connection = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as problem:
            raise DataError(f"Cannot reach a Dask scheduler at {scheduler!r}: {problem}") from None
    with connection as client:
        yield lambda chunks: _on_cluster(client, parcel, chunks)


def _on_devices(runner: Runner, chunks: Sequence[Chunk]) -> Generator[Block, None, None]:
    devices = jax.local_devices()
    # XLA does not spread such small steps over a CPU's cores, so each core takes its own chunk.
    lanes = max(len(devices), cores() if devices[0].platform == "cpu" else 0)
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in itertools.islice(itertools.cycle(devices), lanes):
        idle.put(device)

    def run(chunk: Chunk) -> Block:
        device = idle.get()
        try:
            return runner.run(*chunk, device)
        finally:
            idle.put(device)

    turns, pool = runner.turns(), ThreadPoolExecutor(lanes)
    chunks = sorted(chunks, key=lambda chunk: (turns[chunk.cell], chunk.start))
    try:
        for future in as_completed([pool.submit(run, chunk) for chunk in chunks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(
    client: Any, parcel: "_Parcel", chunks: Sequence[Chunk]
) -> Generator[Block, None, None]:
    """Dask gives the chunks of a worker that dies to another. Only this process writes files."""
    import dask
    import distributed

    # As a task of its own the plan is sent once, and can be made again if its worker is lost.
    shared = client.submit(parcel, pure=False)
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        futures = client.map(_run_remotely, list(map(tuple, chunks)), parcel=shared, pure=False)
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()
    finally:
        client.cancel([*futures, shared])


class _Parcel:
    """A plan that Dask does not look inside. Each part has its own pickle, to name a fault."""

    def __init__(self, plan: Plan) -> None:
        import cloudpickle

        self.token, self._seed, self._labels = uuid.uuid4().hex, plan.seed, list(plan.estimators)
        parts: dict[str, Any] = {f"The scenario {plan.cells[0].scenario._name}": plan.cells}
        parts |= {
            f"The estimator {label!r}": estimator for label, estimator in plan.estimators.items()
        }
        self._pickles = {}
        for name, part in parts.items():
            try:
                self._pickles[name] = cloudpickle.dumps(part)
            except Exception as problem:  # an object's own pickling may raise anything
                raise DataError(
                    f"{name} cannot be pickled, so it cannot be sent to the cluster: {problem}. "
                    "Let it refer to no lock, open file or device, or leave out scheduler."
                ) from problem

    def open(self) -> Plan:
        parts = []
        for name, content in self._pickles.items():
            try:
                parts.append(pickle.loads(content))
            except Exception as problem:
                raise DataError(
                    f"{name} cannot be unpickled on a worker of the cluster: {problem}. Install "
                    "what it imports on every worker."
                ) from problem
        return Plan(parts[0], dict(zip(self._labels, parts[1:], strict=True)), self._seed)

    def __call__(self) -> "_Parcel":
        return self


_RUNNERS: dict[str, Runner] = {}
_TURNS = itertools.count()
_LOCK = threading.Lock()


def _run_remotely(chunk: tuple[int, int, int], parcel: _Parcel) -> Block:
    with _LOCK:
        if parcel.token not in _RUNNERS:
            for old in list(_RUNNERS)[: 1 - _KEPT_RUNNERS]:
                del _RUNNERS[old]
            _RUNNERS[parcel.token] = Runner(parcel.open())
        runner, devices = _RUNNERS[parcel.token], jax.local_devices()
    return runner.run(*chunk, devices[next(_TURNS) % len(devices)])
