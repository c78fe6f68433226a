"""Command-line arguments shared by the benchmarks."""

import argparse
import math
from collections.abc import Collection


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def add_names(
    parser: argparse.ArgumentParser, argument: str, names: Collection[str], default: str
) -> None:
    """Any number of `names`. With `choices`, Python 3.11 would refuse an empty list."""
    listing = ", ".join(names)

    def known(name: str) -> str:
        if name not in names:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {listing}")
        return name

    parser.add_argument(argument, nargs="*", type=known, help=f"{listing} (default: {default})")
