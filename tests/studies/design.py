"""One design of the standing study of the default method."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd


class Design(NamedTuple):
    """`simulate(random, n)` gives a table of about n subjects, and the description of its error.

    A "sound" design meets the usual method's assumptions. In a "faulty" one another method must
    hold, and in an "unidentified" one none does, so the fit must warn. No data can show an
    "untestable" fault, which the fit must name. A bias is a share of `scale`: by default the
    `truth`, which is the coefficient of `term`. `options` are further arguments of `fit`.
    """

    kind: Literal["sound", "faulty", "unidentified", "untestable"]
    formula: str
    term: str
    truth: float
    simulate: Callable[[np.random.Generator, int], tuple[pd.DataFrame, Any]]
    scale: float | None = None
    options: dict[str, Any] | None = None
