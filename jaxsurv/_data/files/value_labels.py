"""The labels that a Stata, SPSS or SAS file gives to a column's codes, and what they mean."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._data.messages import plain

_MISSING = re.compile(
    r"(unknown|missing|refus\w+|declined to \w+|do ?n.?t know|dk|n/?a|no (answer|response|data|"
    r"information)|inapplicable|prefer not|not (known|applicable|stated|recorded|available|asked|"
    r"answered|measured|reported|ascertained|assessed|done))\b(?! (cause|primary|origin))"
)
_DEATH = r"dead|deaths?|died?|deceased|expired|event|fail\w*|muert[oa]|fallecid[oa]|verstorben|tot"
_EVENT = rf"{_DEATH}|uncensored|relapse\w*|recurr\w+|progress\w+|disease\w*|case|positive|décédée?"
_NO_EVENT = (
    r"alive|living|surviv(ed|ors?|ing)|censor\w*|cens|cnsr|lost|negative|healthy|viv[oa]|vivante?|"
    r"lebt|lebend"
)
_DENIED = re.compile(r"\b(?:no|not|never|without|free of) (\w+)|(\w+)[- ]free\b|\bnon-?(\w+)$")


@dataclass(frozen=True)
class ValueLabels:
    """One column's labels.

    Attributes:
        title: the column's name and its own label, which say what "yes" means.
        labels: by code, for the values that occur.
        n_values: how many distinct values occur, with or without a label.
    """

    title: str
    labels: dict[Any, str]
    n_values: int

    @staticmethod
    def pack(column: pd.Series, title: str | None, labels: Mapping[Any, str]) -> str:
        """As text, because pandas copies a table's `attrs` in depth at every step."""
        labels = {code: label for code, label in labels.items() if not pd.isna(code)}
        codes = [plain(code) for code in labels]
        is_complete = bool((_places(column, codes)[1] >= 0).all())
        named = f"{column.name} {title or ''}"
        return json.dumps([named, codes, [str(label) for label in labels.values()], is_complete])

    @classmethod
    def unpack(cls, packed: str, column: pd.Series) -> Self | None:
        """None if the column has no labelled value, or was recoded after it was read."""
        title, codes, labels, is_complete = json.loads(packed)
        values, places = _places(column, codes)
        if column.dtype.kind in "bmM" or (places < 0).all() or (is_complete and (places < 0).any()):
            return None
        pairs = zip(values[places >= 0].tolist(), places[places >= 0], strict=True)
        return cls(title, {plain(value): labels[place] for value, place in pairs}, len(values))

    def shown(self, values: list[Any], most: int = 12) -> str:
        """Such as "1 (Dead), 2 (Alive)"."""
        parts = [
            f"{value} ({self.labels[value]})" if value in self.labels else str(value)
            for value in sorted(values)[:most]
        ]
        return ", ".join(parts) + (f" and {len(values) - most:,} more" * (len(values) > most))

    def missing_codes(self) -> list[Any]:
        """The values with a label such as "unknown"."""
        return [value for value in self.labels if _MISSING.match(self._words(value))]

    def is_death(self, value: Any) -> bool:
        """Whether the label plainly names a death or the event."""
        return bool(re.fullmatch(_DEATH, self._words(value)))

    def means_event(self, value: Any) -> bool | None:
        """Whether the label says that something happened; None if it does not say."""
        words = self._words(value)
        if words in ("yes", "true", "no", "false", "none"):
            asks_for_event = _means_event(self.title.casefold().replace("_", " ")) is not False
            return asks_for_event == (words in ("yes", "true"))
        return None if _MISSING.match(words) else _means_event(words)

    def _words(self, value: Any) -> str:
        """The label, less any code that it repeats, as in "1. Dead"."""
        return re.sub(r"^[-\d\W]+", "", self.labels.get(value, "")).strip().casefold()


def _places(column: pd.Series, codes: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and where each stands among the codes, or -1."""
    values = np.asarray(column.dropna().unique())
    if values.dtype.kind in "iuf" and not any(isinstance(code, str) for code in codes):
        return values, pd.Index(codes).get_indexer(values)  # a measurement has many values
    return values, positions(values.tolist(), codes)


def _means_event(words: str) -> bool | None:
    denied = " ".join(map("".join, _DENIED.findall(words)))
    stated = _DENIED.sub("", words)
    if re.search(rf"\b({_EVENT})\b", stated) or re.search(rf"\b({_NO_EVENT})\b", denied):
        return True
    is_denial = bool(denied) and not re.search(r"\w", stated)
    if is_denial or re.search(rf"\b({_NO_EVENT})\b", stated):
        return False
    return None
