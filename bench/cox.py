"""Cox regression beside its peers, on the same data, with a check that the answers agree.

Run `python -m bench.cox [CASE ...]` from the top of the checkout, on an idle machine. The exit
status is 1 if a peer disagrees or a jaxsurv fit fails.
"""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from bench.cases import CASES, Case
from bench.columns import write_columns
from bench.comparison import LEGEND, check, print_heading, print_lead, print_missing, print_row
from bench.engines import CORRECTIONS, OURS, PEERS
from bench.options import add_names, positive
from bench.processes import Measurement, run

FEWEST_ROWS = 1_000  # scaling stops here, so that every case can still be fitted


@contextmanager
def stored(case: Case) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        write_columns(case.table(), Path(folder))
        yield Path(folder)


def run_ours(label: str, case: Case, folder: Path, base: Measurement | None) -> Measurement | None:
    result = run(OURS, case, folder)
    if isinstance(result, str):
        print_missing(label, result)
        return None
    print_row(label, result, base or result, case, result.device)
    return result


def against_peers(case: Case, peers: list[str], limit: float) -> bool:
    """Whether we fitted the case and every peer that finished agrees."""
    all_agree, full_peers = True, {}
    with stored(case) as folder:
        if (ours := run_ours(OURS, case, folder, None)) is None:
            return False
        for name in peers:
            peer, result = PEERS[name], run(name, case, folder, limit)
            if isinstance(result, str):
                print_missing(name, result)
                continue
            agrees, note = check(ours, result, case.robust and peer.robust_ignores_ties)
            note += "" if peer.is_full else "; not a full peer"
            print_row(f"{name} {result.version}", result, ours, case, note)
            all_agree &= agrees
            if peer.is_full:
                full_peers[name] = result
    print_lead(ours, full_peers)
    return all_agree


def against_ourselves(variants: dict[str, Case]) -> bool:
    """Each variant as a ratio to the first; whether all were fitted."""
    base = None
    for label, case in variants.items():
        with stored(case) as folder:
            if (result := run_ours(label, case, folder, base)) is None:
                return False
        base = base or result
    return True


def run_case(name: str, scale: float, peers: list[str], limit: float) -> bool:
    fewest = FEWEST_ROWS * (10 if name == "growth" else 1)
    case = replace(CASES[name], rows=max(round(scale * CASES[name].rows), fewest))
    print_heading(name, case)
    if name == "corrected":
        corrected = {f"corrected, {kind}": replace(case, correction=kind) for kind in CORRECTIONS}
        return against_ourselves({"Cox": case, **corrected})
    if name == "growth":
        sizes = (case.rows // 10, case.rows)
        return against_ourselves({f"{rows:,} rows": replace(case, rows=rows) for rows in sizes})
    return against_peers(case, peers, limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "cases", CASES, "all but growth")
    parser.add_argument("--scale", type=positive, default=1.0, help="multiplies the rows")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument(
        "--limit", type=positive, default=60.0, help="seconds for a peer's call (default: 60)"
    )
    options = parser.parse_args()
    names = options.cases or [name for name in CASES if name != "growth"]
    print(LEGEND)
    failed = [
        name for name in names if not run_case(name, options.scale, options.peers, options.limit)
    ]
    if failed:
        raise SystemExit(f"A disagreement or a failed jaxsurv fit in: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
