"""Check a peer's answer against ours, and print the measurements side by side."""

import numpy as np

from bench.cases import Case
from bench.processes import Measurement

# Peers stop at their default precision, which loosens with the size of the log likelihood.
COEFFICIENT_TOLERANCE = 0.02  # in standard errors
ERROR_TOLERANCE = 1e-4  # relative
APPROXIMATE_ERROR_TOLERANCE = 1e-2  # relative, for a robust variance that ignores Efron's rule

LEGEND = f"""\
Each engine runs in its own process, from a loaded table to standard errors, with Efron's ties.
first     the first call; jaxsurv compiles in it, with no persistent cache
repeated  the median of later calls; a slow peer is not repeated, and its first call stands in
ratio     the repeated call over the first line's
peak      the process's resident memory on the host, at most, up to the end of the first call
extra     peak less the memory with imports and table loaded, in design matrices (8 n p bytes);
          jaxsurv's includes the compiler
Answers agree if coefficients are within {COEFFICIENT_TOLERANCE:g} standard errors (se) of ours, \
and se within a relative {ERROR_TOLERANCE:g}."""


def check(ours: Measurement, peer: Measurement, is_approximate: bool) -> tuple[bool, str]:
    """Whether the answers agree, and the largest differences in words. NaN never agrees."""
    errors = np.array(ours.standard_errors)
    gap = np.max(np.abs(np.subtract(peer.coefficients, ours.coefficients)) / errors)
    agrees, words = gap <= COEFFICIENT_TOLERANCE, f"coefficients {gap:.0e}"
    if peer.standard_errors is None:
        words += "; gives no standard errors"
    else:
        tolerance = APPROXIMATE_ERROR_TOLERANCE if is_approximate else ERROR_TOLERANCE
        gap = np.max(np.abs(peer.standard_errors / errors - 1))
        agrees, words = agrees and gap <= tolerance, f"{words}, se {gap:.0e}"
        words += f" ({tolerance:g} allowed: its robust variance ignores ties)" * is_approximate
    return bool(agrees), f"{'agrees' if agrees else 'DISAGREES'}: {words}"


def print_heading(name: str, case: Case) -> None:
    print(f"\n{name}: {case}")
    print(f"  {'':<32}{'first s':>9}{'repeated s':>12}{'ratio':>9}{'peak GB':>9}{'extra':>9}")


def print_row(label: str, result: Measurement, base: Measurement, case: Case, note: str) -> None:
    repeated = "-" if result.repeated is None else f"{result.repeated:.4f}"
    extra = 1e9 * (result.peak_gigabytes - result.loaded_gigabytes) / case.design_bytes
    print(
        f"  {label:<32}{result.first:9.3f}{repeated:>12}{result.seconds / base.seconds:9.2f}"
        f"{result.peak_gigabytes:9.2f}{extra:8.1f}x  {note}",
        flush=True,
    )


def print_missing(label: str, reason: str) -> None:
    print(f"  {label:<32}{reason}", flush=True)


def print_lead(ours: Measurement, full_peers: dict[str, Measurement]) -> None:
    if not full_peers:
        print("  no full peer finished")
        return
    for call, field in (("repeated", "seconds"), ("first", "first")):
        seconds, name = min((getattr(peer, field), name) for name, peer in full_peers.items())
        ratio = seconds / getattr(ours, field)
        print(f"  fastest full peer / jaxsurv, {call} call: {ratio:.3g} ({name})")
