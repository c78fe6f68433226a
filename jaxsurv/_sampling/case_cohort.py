"""The case-cohort design: every case, and a random subcohort."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.formula import Formula
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import counted, listing, plain, refuse_rows
from jaxsurv._data.outcomes import read_events
from jaxsurv._data.selection import Frame, Selection, by_subject, subjects_of
from jaxsurv._data.study import Study
from jaxsurv._data.subset import Subset
from jaxsurv._data.tables import group_codes, select
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError

ESTIMATORS = {
    "lin-ying": "Lin and Ying's",
    "prentice": "Prentice's",
    "self-prentice": "Self and Prentice's",
}
_MEMBERS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


@dataclass(frozen=True, eq=False)
class CaseCohort:
    """Covariates were measured on every case, and on a random subcohort.

    The data hold those subjects, or the whole cohort; the others' covariates are not used.

    Args:
        subcohort: the column that is true, or 1, for members of the subcohort.
        cohort_size: the number of subjects in the whole cohort; with `strata`, a dictionary with
            that of each. Leave it out if the data hold them all.
        estimator: "lin-ying", which weights the non-cases; "prentice"; or "self-prentice".
        strata: columns within whose groups the subcohort was drawn.

    Example:
        >>> CaseCohort("in_subcohort", cohort_size=4028).estimator
        'lin-ying'
    """

    subcohort: str
    _: KW_ONLY
    cohort_size: int | Mapping[Any, int] | None = None
    estimator: str = "lin-ying"
    strata: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.subcohort, str):
            raise DataError("subcohort names a column of the data; put the values in one.")
        require_choice("estimator", self.estimator, tuple(ESTIMATORS))
        given: Any = self.cohort_size
        is_by_stratum = isinstance(given, Mapping | pd.Series)
        if given is not None and is_by_stratum != bool(as_names(self.strata)):
            raise DataError(
                "cohort_size is one number without strata, and with strata a dictionary with the "
                "size of each, such as {1: 3622, 2: 406}."
            )
        for size in dict(given).values() if is_by_stratum else [1 if given is None else given]:
            is_number = isinstance(size, numbers.Real) and not isinstance(size, bool)
            if not (is_number and size >= 1 and float(size).is_integer()):
                raise DataError(f"cohort_size counts subjects, so it cannot be {size!r}.")

    @property
    def _columns(self) -> tuple[str, ...]:
        return self.subcohort, *as_names(self.strata)


@dataclass(frozen=True, kw_only=True)
class CaseCohortSelection(Selection):
    """Its `frame` has the cases as strata of their own; that of the `subcohort` ignores them."""

    estimator: str
    subcohort: Frame


def read_design(design: Any) -> CaseCohort | None:
    if not isinstance(design, CaseCohort | None):
        raise DataError(f"design must be a CaseCohort(...), not {design!r}.")
    return design


def sampled_study(
    design: CaseCohort | None,
    formula: Formula,
    data: pd.DataFrame,
    subset: Subset,
    build: Callable[..., Study],
    *,
    weights: str | None,
    cluster: str | None,
) -> Study:
    """The cases and the subcohort, with Lin and Ying's weights. `build(subset=)` reads rows."""
    if design is None:
        return build(subset=subset)
    if formula.outcome != "Surv" or len(formula.arguments) < 2:
        raise DataError("A case-cohort design needs Surv(time, event) on the left of the formula.")
    if weights is not None:
        raise DataError("A case-cohort design makes its own weights. Leave out weights.")
    status, cluster = formula.arguments[-1], formula.cluster or cluster
    # A stated size is that of the whole cohort, of which a subset is only a part.
    in_frame = subset.chosen if design.cohort_size is None else np.ones(len(data), bool)
    whole = select(data, [*design._columns, *status.columns, *as_names(cluster)])
    table = whole[in_frame]
    if table.empty:
        raise DataError("The data have no rows.")
    for name in (*design._columns, *as_names(cluster)):
        remedy = "The design needs it for everyone."
        refuse_rows(table.index, table[name].isna().to_numpy(), f"{name!r} is missing", remedy)
    events = status.evaluate(whole, formula.context)
    is_known, event = in_frame & events.notna().to_numpy(), np.zeros(len(data), bool)
    event[is_known] = read_events(events, is_known)[0]

    is_member = _read_members(table[design.subcohort])
    has_episodes = cluster is not None and len(formula.arguments) == 3
    subject = subjects_of(table[cluster].to_numpy() if has_episodes else None, is_member)
    codes, labels = group_codes(table[list(as_names(design.strata))])
    stratum = by_subject(codes, subject, table.index, "The stratum of the subcohort")
    is_member = np.bincount(subject, is_member) > 0
    is_case = np.bincount(subject, event[in_frame]) > 0
    sizes = _cohort_sizes(design, labels, stratum, is_member, is_case)
    cases, members, others = (
        np.bincount(stratum, among, len(labels))
        for among in (is_case, is_member, is_member & ~is_case)
    )
    for place in np.flatnonzero(others < np.minimum(sizes - cases, 2))[:1]:
        where = f" in the stratum {plain(labels[place])!r}" * (design.strata is not None)
        raise DataError(
            f"The subcohort has {counted(others[place], 'non-case')}{where}, to stand for "
            f"{sizes[place] - cases[place]:,.0f}. It needs two or more; merge strata."
        )
    chance = np.where(is_case, 1.0, (others / np.maximum(sizes - cases, 1))[stratum])
    frame = Frame(subject, 2 * stratum + is_case, [], is_member | is_case, chance)

    is_drawn = np.zeros(len(data), bool)
    is_drawn[in_frame] = frame.is_drawn[subject]
    study = build(subset=dataclasses.replace(subset, chosen=subset.chosen & (is_drawn | ~is_known)))
    if len(subject) == len(stratum) and study.survival.has_split_rows(study.cluster):
        raise DataError(
            "Some rows seem to continue others. A case-cohort design draws whole subjects: name "
            "their column in cluster, and mark all of a member's rows as in the subcohort."
        )
    selection = CaseCohortSelection(
        frame,
        frame.places(study.kept[in_frame]),
        1 / chance[frame.is_drawn],
        corrects_for_means=design.strata is not None,  # as in R's cch
        estimator=design.estimator,
        subcohort=Frame(subject, stratum, labels, is_member, (members / sizes)[stratum]),
    )
    note = (
        f"Case-cohort design: {counted(cases.sum(), 'case')} and a subcohort of "
        f"{members.sum():,.0f}, from a cohort of {sizes.sum():,.0f}"
        + f" in {len(labels):,} strata" * (len(labels) > 1)
        + f"; {ESTIMATORS[design.estimator]} estimator."
    )
    return dataclasses.replace(
        study,
        weights=selection.weights[selection.subject],
        selection=selection,
        notes=(*study.notes, note),
    )


def _read_members(column: pd.Series) -> np.ndarray:
    codes, values = pd.factorize(column)
    words = [str(plain(value)).strip().lower() for value in values]
    if not set(words) <= set(_MEMBERS):
        raise DataError(
            f"The subcohort {column.name!r} takes the values {listing(values)}, but it must be "
            "coded 0/1, true/false or yes/no."
        )
    return np.array([_MEMBERS[word] for word in words])[codes]


def _cohort_sizes(
    design: CaseCohort,
    labels: list[Any],
    stratum: np.ndarray,
    is_member: np.ndarray,
    is_case: np.ndarray,
) -> np.ndarray:
    """Of each stratum."""
    present, given = np.bincount(stratum), design.cohort_size
    if given is None:
        if (is_member | is_case).all() and not is_member.all():
            raise DataError(
                "The data hold only the cases and the subcohort, so give the size of the whole "
                "cohort as cohort_size."
            )
        return present
    stated: Any = {(): given} if design.strata is None else dict(given)  # type: ignore[arg-type]
    places = positions(labels, list(stated))
    if (places < 0).any() or len(stated) > len(labels):
        raise DataError(
            f"cohort_size has the strata {listing(stated, 12)}, but the data have "
            f"{listing(labels, 12)}. Each needs its size, and members of the subcohort."
        )
    sizes = np.array(list(stated.values()), float)[places]
    for place in np.flatnonzero(sizes < present)[:1]:
        where = f" in the stratum {plain(labels[place])!r}" * (design.strata is not None)
        raise DataError(
            f"cohort_size is {sizes[place]:,.0f}{where}, but the data have {present[place]:,} "
            "subjects. Give the size of the whole cohort, from which the subcohort was drawn."
        )
    return sizes
