"""The study of validation designs, which resumes as the standing study does.

python -m tests.studies.validation [design ...]
"""

import sys

from tests.studies.designs_validation import DESIGNS
from tests.studies.standing import summarize

SIZE = 4_000


def count_of(name):
    """A likelihood takes a second or more, so it gets fewer replicates."""
    return 300 if name.startswith("missing") or "readings, common" in name else 1_000


def main():
    print("| Design | Bias | Sd | Coverage | Warned |\n|---|---|---|---|---|")
    for name in DESIGNS:
        if name.startswith(tuple(sys.argv[1:]) or ""):
            row = 100 * summarize(name, SIZE, count_of(name))
            cells = f"{row.bias:+.1f} | {row.sd:.1f} | {row.coverage:.1f} | {row.warned:.0f}"
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
