"""The default method: the usual one if no check objects, and otherwise one that holds."""

from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, NamedTuple

from jaxsurv._engine.checks import Check
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._exceptions import DataError
from jaxsurv._results.checks import Checked
from jaxsurv._results.fit import Fit

_MOST_FITS = 5  # besides the usual one

#: An argument of the description at some position, and its new value.
_Change = tuple[int, str, Any]


class _Objection(NamedTuple):
    """To one fit. `remedies` are the changes that each method needs to be free of it."""

    against: Checked
    check: Check
    remedies: dict[str, frozenset[_Change]]


def choose(
    usual: Checked,
    errors: Sequence[ErrorDescription],
    fit_by: Callable[[str, Sequence[ErrorDescription]], Fit],
) -> Fit:
    """Follow the checks' alternatives until none objects, or none is left to try."""
    current, objections = usual, list(_objections_to(usual))
    tried, answered = {(usual.fit.method, frozenset[_Change]())}, []
    failures: dict[str, str] = {}
    while len(tried) <= _MOST_FITS:
        better = {name for each in objections if each.against is current for name in each.remedies}
        candidates = (each for each in _candidates(objections, failures) if each[0] in better)
        choice = next((each for each in candidates if each not in tried), None)
        if choice is None:
            break
        tried.add(choice)
        try:
            fit = fit_by(choice[0], _changed(errors, choice[1]))
        except DataError as refusal:
            failures[choice[0]] = f"{_describe(*choice)} was refused: {refusal}"
            continue
        if not fit.converged:
            failures[choice[0]] = f"{_describe(*choice)} did not converge."
            continue
        current, chosen = Checked.of(fit), _describe(*choice)
        answered = [each for each in objections if choice[0] in each.remedies]
        objections += _objections_to(current)

    notes = [f"Tried instead, {failure}" for failure in failures.values()]
    if answered:
        reasons = " ".join(
            f"The method {each.against.fit.method!r} {each.against.in_words(each.check)}."
            for each in answered
        )
        notes.insert(0, f"The checks chose {chosen}. {reasons}")
    earlier = [each.against.row(each.check, "allowed for") for each in answered]
    return current.reported(notes, earlier)


def _objections_to(checked: Checked) -> Iterator[_Objection]:
    source = checked.fit._source
    assert source is not None
    places = {id(error): place for place, error in enumerate(source.errors)}
    for check in checked.objections:
        remedies = {
            method: frozenset(
                (places[id(error)], name, value)
                for error, new in changes
                for name, value in new.items()
                if value is not getattr(error, name)
            )
            for method, changes in check.alternatives
        }
        if remedies:
            yield _Objection(checked, check, remedies)


def _candidates(
    objections: Sequence[_Objection], failed: Container[str]
) -> Iterator[tuple[str, frozenset[_Change]]]:
    """The methods that answer every objection or else the gravest, with the changes they need."""
    offered = dict.fromkeys(method for each in objections for method in each.remedies)
    methods = [method for method in offered if method not in failed]
    for each in sorted(objections, key=lambda each: -each.against.severity(each.check)):
        methods = [method for method in methods if method in each.remedies] or methods
    for method in methods:
        changes = (change for each in objections for change in each.remedies.get(method, ()))
        # A later objection may be to an earlier change.
        yield method, frozenset({change[:2]: change for change in changes}.values())


def _changed(
    errors: Sequence[ErrorDescription], changes: frozenset[_Change]
) -> list[ErrorDescription]:
    return [
        error._with_arguments({name: value for owner, name, value in changes if owner == place})
        for place, error in enumerate(errors)
    ]


def _describe(method: str, changes: frozenset[_Change]) -> str:
    arguments = sorted({f"{name}={value!r}" for _, name, value in changes})
    return f"method={method!r}" + f" with {' and '.join(arguments)}" * bool(arguments)
