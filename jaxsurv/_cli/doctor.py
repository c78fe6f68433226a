"""`jaxsurv doctor`."""

from __future__ import annotations

import importlib.metadata
import os
import platform
import time
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

import jaxsurv
from jaxsurv._cli.output import show

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic", "optax")
_SENSITIVITY, _SPECIFICITY = 0.85, 0.95
_AGREEMENT = 1e-6  # of a standard error; devices round sums differently


class _Trial(NamedTuple):
    values: np.ndarray  # the estimates, over their standard errors
    seconds: float


def doctor(
    rows: Annotated[int, typer.Option(min=500, max=10**7, help="Rows of the trial fit.")] = 20_000,
) -> None:
    """Check the installation, the cache and each device.

    The exit code is 1 if a fit fails, or differs from the CPU's.
    """
    show(f"jaxsurv {jaxsurv.__version__}, Python {platform.python_version()}")
    show(", ".join(f"{name} {_version(name)}" for name in _LIBRARIES))
    devices = _list_devices()
    cohort = _cohort(rows)
    show(f"\nA corrected fit of {rows:,} rows. Differences from the CPU are in standard errors.")
    show(f"{'Device':10}{'First':>10}{'Repeated':>12}{'Speed':>9}{'Difference':>12}")
    is_sound, on_cpu = True, None
    for device in devices:
        try:
            first, repeated = _fit(cohort, device), _fit(cohort, device)
        except Exception as problem:  # whatever a driver raises, the other devices are tried
            show(f"{device:10}FAILED: {problem}")
            if on_cpu is None:
                raise typer.Exit(1) from None
            is_sound = False
            continue
        on_cpu = on_cpu or repeated
        difference = _difference(on_cpu, first, repeated)
        is_sound &= (agrees := difference <= _AGREEMENT)
        show(
            f"{device:10}{first.seconds:8.2f} s{repeated.seconds:10.3f} s"
            f"{on_cpu.seconds / repeated.seconds:9.2f}{difference:12.1e}"
            f"  {'ok' if agrees else 'DIFFERS'}"
        )
    assert on_cpu is not None
    is_sound &= _check_cache(cohort, on_cpu)
    show("\nAll results agree." if is_sound else "\nSomething failed or differs: see above.")
    raise typer.Exit(0 if is_sound else 1)


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "missing"


def _list_devices() -> list[str]:
    """Show them, and return the values of `device=` to try, starting with the CPU."""
    import jax

    from jaxsurv._runtime.cores import cores

    show(f"{platform.platform()}; cores in use: {cores()}\n")
    names = ["cpu:0"]
    for kind in ("cpu", "gpu"):
        try:
            found = jax.local_devices(backend=kind)
        except RuntimeError as problem:
            remedy = " One needs jaxsurv[cuda]." if kind == "gpu" else ""
            show(f"No {kind.upper()}.{remedy} JAX says: {problem}")
            continue
        for place, device in enumerate(found):
            limit = (device.memory_stats() or {}).get("bytes_limit")
            memory = f", {limit / 1e9:.1f} GB" if limit else ""
            show(f"{kind}:{place} is {device.device_kind}{memory}")
            names.append(f"{kind}:{place}")
        if len(found) > 1 and len(found).bit_count() == 1:
            names.append(f"{kind}:all")
    return list(dict.fromkeys(names))


def _cohort(rows: int) -> pd.DataFrame:
    """Drawn in NumPy, so that no device has a part in it."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    exposed, age = rng.random(rows) < 0.4, rng.normal(size=rows)
    days = np.ceil(rng.exponential(2000 * np.exp(-0.5 * exposed - 0.3 * age)))
    seen = rng.random(rows) < np.where(exposed, _SENSITIVITY, 1 - _SPECIFICITY)
    return pd.DataFrame(
        {"time": np.minimum(days, 1000), "event": days <= 1000, "exposed": seen * 1, "age": age}
    )


def _fit(cohort: pd.DataFrame, device: str) -> _Trial:
    import numpy as np

    fit: Any = jaxsurv.fit  # imported before the clock starts
    error = jaxsurv.Misclassified("exposed", sensitivity=_SENSITIVITY, specificity=_SPECIFICITY)
    began = time.perf_counter()
    result = fit("Surv(time, event) ~ exposed + age", cohort, error=error, device=device)
    if not result.converged:
        raise RuntimeError("the fit did not converge")
    return _Trial(np.array([result.coef, result.se]), time.perf_counter() - began)


def _difference(reference: _Trial, *others: _Trial) -> float:
    """The largest, in standard errors; NaN if any value is."""
    import numpy as np

    values = np.array([other.values for other in others])
    return float(np.max(np.abs(values - reference.values) / reference.values[1]))


def _check_cache(cohort: pd.DataFrame, on_cpu: _Trial) -> bool:
    """Describe it. Only a wrong result is a failure, since a cache out of use just costs time."""
    import jax

    from jaxsurv._runtime import program_cache, program_files
    from jaxsurv._runtime.compilation import compilations

    folder = program_files.chosen_folder()
    if folder is None:
        is_off = os.environ.get("JAXSURV_CACHE", "").lower() == "off"
        reason = "JAXSURV_CACHE is off" if is_off else "there is no private folder for them here"
        show(f"\nCompiled programs are not kept: {reason}.")
        return True
    show(f"\nCache: {folder}")
    if not program_cache.knows_jax():
        show("Not in use: this jaxsurv does not know how this JAX loads programs.")
        return True
    try:
        sizes = program_files.sizes(folder)
    except PermissionError:
        show("Not safe, so not in use: it must be your own folder with mode 700, and not a link.")
        return True
    except OSError as problem:
        show(f"Not in use: nothing was written there ({problem.strerror}).")
        return True
    show(f"Safe. It holds {len(sizes):,} programs in {sum(sizes) / 2**20:.1f} MB.")

    jax.clear_caches()
    with compilations() as counts:
        loaded = _fit(cohort, "cpu:0")
    if not _difference(on_cpu, loaded) <= _AGREEMENT:
        show("With its programs the fit DIFFERS. Delete the folder, or set JAXSURV_CACHE to off.")
        return False
    if counts:
        show(f"It does not work fully: {counts.total()} programs had to be compiled again.")
    else:
        show(f"It works: the fit took {loaded.seconds:.2f} s with its programs read from there.")
    return True
