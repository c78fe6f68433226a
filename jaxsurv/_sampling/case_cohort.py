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
_CHANCE = 3.5  # standard errors by which a difference may be chance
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
    is_drawn = np.zeros(len(data), bool)
    is_drawn[in_frame] = (is_member | is_case)[subject]
    study = build(subset=dataclasses.replace(subset, chosen=subset.chosen & (is_drawn | ~is_known)))
    if len(subject) == len(stratum) and study.survival.has_split_rows(study.cluster):
        raise DataError(
            "Some rows seem to continue others. A case-cohort design draws whole subjects: name "
            "their column in cluster, and mark all of a member's rows as in the subcohort."
        )
    is_chosen, is_kept = (
        np.bincount(subject, rows[in_frame]) > 0 for rows in (subset.chosen, study.kept)
    )

    def frame_of(cell: np.ndarray, is_drawn: np.ndarray, sizes: np.ndarray) -> Frame:
        """Those who are kept stand for those who were drawn but lack a value."""
        drawn, chosen, kept = (
            np.bincount(cell, is_drawn & among, len(sizes)) for among in (True, is_chosen, is_kept)
        )
        chance = drawn / np.maximum(sizes, 1) * np.where(kept > 0, kept / np.maximum(chosen, 1), 1)
        return Frame(subject, cell, labels, is_drawn & (is_kept | ~is_chosen), chance[cell])

    cases = np.bincount(stratum, is_case)
    frame = frame_of(
        stratum + len(labels) * is_case, is_member | is_case, np.append(sizes - cases, cases)
    )
    others = np.bincount(stratum, frame.is_drawn & ~is_case)
    for place in np.flatnonzero(others < np.minimum(sizes - cases, 2))[:1]:
        where = f" in the stratum {plain(labels[place])!r}" * (design.strata is not None)
        raise DataError(
            f"The subcohort has {counted(others[place], 'non-case')}{where}, to stand for "
            f"{sizes[place] - cases[place]:,.0f}. It needs two or more; merge strata."
        )
    selection = CaseCohortSelection(
        frame,
        frame.places(study.kept[in_frame]),
        1 / frame.probability[frame.is_drawn],
        corrects_for_means=design.strata is not None,  # as in R's cch
        estimator=design.estimator,
        subcohort=frame_of(stratum, is_member, sizes),
    )
    note = (
        f"Case-cohort design: {counted(cases.sum(), 'case')} and a subcohort of "
        f"{is_member.sum():,}, from a cohort of {sizes.sum():,.0f}"
        + f" in {len(labels):,} strata" * (len(labels) > 1)
        + f"; {ESTIMATORS[design.estimator]} estimator."
    )
    shares = (np.bincount(stratum, is_member) / sizes)[stratum[is_case]]
    return dataclasses.replace(
        study,
        weights=selection.weights[selection.subject],
        selection=selection,
        notes=(*study.notes, note),
        warnings=(
            *study.warnings,
            *selection.subcohort.warnings(),
            *_check_members(design, is_member[is_case], shares),
        ),
    )


def _check_members(design: CaseCohort, is_member: np.ndarray, shares: np.ndarray) -> list[str]:
    """A random subcohort holds each case with its stratum's share of the cohort."""
    found, expected = is_member.sum(), shares.sum()
    if abs(found - expected) <= _CHANCE * np.sqrt(shares @ (1 - shares)) + 1:
        return []
    # Lin and Ying's weights ignore which cases are members, so those need not be marked.
    if found == 0 and design.estimator == "lin-ying" and design.cohort_size is not None:
        return []
    remedy = "Check cohort_size"
    if design.cohort_size is None:
        remedy = "Unless the data hold the whole cohort, give its size as cohort_size"
    return [
        f"The subcohort has {found:,} of the cases, but a random one of this size would have about "
        f"{expected:,.0f}, so the weights may be wrong. {remedy}, and name any strata in which it "
        "was drawn."
    ]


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
