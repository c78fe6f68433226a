"""A column that says how each row's follow-up ended: censored, or by one of several causes."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.formula import Formula
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing, plain
from jaxsurv._data.outcomes import Survival, read_events
from jaxsurv._exceptions import DataError

CENSORED, UNKNOWN = -1, -2
_MOST_CAUSES = 50
_CENSORING_WORDS = ("alive", "censor", "censored", "censoring", "event-free", "no event", "none")


class Causes(NamedTuple):
    """(n,) `codes` are places among the sorted `labels`, or else `CENSORED` or `UNKNOWN`."""

    labels: list[Any]
    codes: np.ndarray
    note: str
    warnings: tuple[str, ...]


class CauseCoding(NamedTuple):
    """The codes that are no cause: each is one or a list, in which None is an empty cell.

    With no list of `unknown` codes, an empty cell that is not censored is a missing value.
    """

    censored: Any = 0
    unknown: Any = None

    @property
    def reads_blanks(self) -> bool:
        return self.unknown is not None or None in _as_codes(self.censored)

    def is_unknown(self, values: list[Any]) -> np.ndarray:
        return _among(values, _as_codes(self.unknown))

    def is_cause(self, values: list[Any]) -> np.ndarray:
        return ~(self.is_unknown(values) | _among(values, _as_codes(self.censored)))

    def read(self, column: pd.Series) -> Causes:
        """The default code for censoring gives way to a word such as "alive"."""
        name, (rows, distinct) = column.name, pd.factorize(column, sort=True)
        values = [plain(value) for value in distinct]
        censored = _as_codes(self.censored)
        is_censored, is_unknown = _among(values, censored), self.is_unknown(values)
        blank = CENSORED if None in censored else UNKNOWN
        warnings: tuple[str, ...] = ()
        if censored and not is_censored.any() and blank != CENSORED:
            is_censored = np.array([str(value).lower() in _CENSORING_WORDS for value in values])
            if censored != [0] or is_censored.sum() != 1:
                warnings = _none_censored(column, values, censored)
                is_censored[:] = False
        if (is_censored & is_unknown).any():
            raise DataError(f"A code of {name!r} is both censored and unknown. Name it once.")
        is_cause = ~(is_censored | is_unknown)
        if is_cause.sum() > _MOST_CAUSES:
            raise DataError(
                f"{name!r} has {is_cause.sum():,} causes; the limit is {_MOST_CAUSES}. Merge them "
                "into groups."
            )
        codes = np.select([is_censored, is_unknown], [CENSORED, UNKNOWN], np.cumsum(is_cause) - 1)
        labels, ends = (
            [value for value, flag in zip(values, flags, strict=True) if flag]
            for flags in (is_cause, is_censored)
        )
        ends = [listing(ends)] * bool(ends) + ["an empty cell"] * (blank == CENSORED)
        note = f"Causes: {listing(labels, 12)}. Censored: {' or '.join(ends) or 'no row'}."
        return Causes(labels, np.append(codes, blank).astype(np.int8)[rows], note, warnings)

    def outcome_type(self, *, of_all: bool) -> type[Survival]:
        """The reader of `Surv(time, cause)` or, unless `of_all`, of `Surv(time, cause == k)`."""
        return type("WithCauses", (_WithCauses,), {"coding": self, "of_all": of_all})


class _WithCauses(Survival):
    """It keeps the empty cells that its `coding` explains."""

    coding: ClassVar[CauseCoding]
    of_all: ClassVar[bool]

    @classmethod
    def must_be_filled(cls, arguments: Sequence[Expression]) -> Sequence[Expression]:
        return arguments[:-1] if cls.coding.reads_blanks else arguments

    @classmethod
    def read(cls, *arguments: Any, **options: Any) -> Any:
        """A class that was made on the spot cannot be pickled."""
        return Survival(**vars(super().read(*arguments, **options)))

    @classmethod
    def events_of(cls, status: pd.Series, kept: np.ndarray) -> tuple[np.ndarray, str]:
        if cls.of_all:
            return cls.coding.read(status).codes[kept] != CENSORED, "any cause"
        return read_events(status, kept, may_be_blank=True)

    @classmethod
    def without_codes(cls, formula: Formula, table: pd.DataFrame) -> pd.DataFrame:
        given = (*_as_codes(cls.coding.censored), *_as_codes(cls.coding.unknown))
        codes = [code for code in given if code not in (0, None)]
        for name in formula.arguments[-1].columns if codes else ():
            rows, values = pd.factorize(table[name])
            table = table.assign(**{name: table[name].mask(_among([*values, None], codes)[rows])})
        return table


def _as_codes(given: Any) -> list[Any]:
    codes = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not all(map(pd.api.types.is_scalar, codes)):
        raise DataError(f"A code is a number or text, or a list of those; not {given!r}.")
    return [None if pd.isna(code) else plain(code) for code in codes]


def _among(values: list[Any], codes: list[Any]) -> np.ndarray:
    return positions(values, [code for code in codes if code is not None]) >= 0


def _none_censored(column: pd.Series, values: list[Any], censored: list[Any]) -> tuple[str, ...]:
    """Numbers without a zero may all be causes. Anything else is likely to be a slip."""
    message = (
        f"No row of {column.name!r} has the code for censoring, {listing(censored)}; its values "
        f"are {listing(values, 12)}. Give that code as censored= (--censored): None for an empty "
        "cell, or [] if no row is censored."
    )
    if censored != [0] or column.hasnans or any(isinstance(value, str) for value in values):
        raise DataError(message)
    return (message,)
