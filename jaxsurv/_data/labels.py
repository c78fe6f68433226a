"""Match the labels that users write to the levels in the data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv._data.messages import plain


def _key(label: Any) -> Any:
    """Equal for labels that mean the same, such as 1, 1.0, "1" and True."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    text = str(plain(label))
    if text.lower() in ("false", "true"):
        return float(text.lower() == "true")
    try:
        number = float(text)
    except ValueError:
        return text
    return number if math.isfinite(number) else text


def positions(labels: Sequence[Any], among: Sequence[Any]) -> np.ndarray:
    """Where each label stands in `among`, or -1. An exact match wins over a loose one."""
    exact = {label: index for index, label in enumerate(among)}
    loose = {_key(label): index for index, label in enumerate(among)}
    return np.array([exact.get(label, loose.get(_key(label), -1)) for label in labels], int)
