"""Every public function and method gives its arguments, its result and an example."""

import enum
import functools
import importlib
import inspect
import re
from typing import Protocol

import pytest

from jaxsurv._results.planning.plan import ValidationPlan
from jaxsurv._results.visits.fit import VisitsFit
from jaxsurv._score_test import ScoreTest
from tests.regression.surface import MODULES, is_made_by_users, is_ours

# Results that have no public name.
RETURNED = (VisitsFit, ScoreTest, ValidationPlan)


def lacks(value):
    """The parts that a docstring should have and does not. A method may inherit its docstring."""
    text = inspect.getdoc(value) or ""
    if not text or text.startswith(f"{getattr(value, '__name__', None)}("):  # made by dataclass
        return ["docstring"]
    is_class = inspect.isclass(value)
    if not callable(value) or (is_class and issubclass(value, BaseException | enum.Enum)):
        return []
    signature, missing = inspect.signature(value), []
    if not is_class or (is_made_by_users(value) and Protocol not in value.__bases__):
        heading = "(?:Args|Attributes)" if is_class else "Args"
        described = "".join(re.findall(rf"^{heading}:\n((?: .*\n|\n)*)", f"{text}\n", re.MULTILINE))
        missing += [
            f"Args: {name}"
            for name in signature.parameters
            if not re.match(r"_|self$|cls$", name) and not re.search(rf"\b{name}\b", described)
        ]
    if not is_class and signature.return_annotation not in (None, "None"):
        missing += ["Returns"] * ("\nReturns:" not in text)
    has_example = re.search(r"\nExamples?:\n.*>>> ", text, re.DOTALL)
    return missing + ["Example"] * (not is_class and not has_example)


def with_members(name, value):
    yield name, value
    for base in filter(is_ours, value.__mro__ if inspect.isclass(value) else ()):
        for member, raw in vars(base).items():
            if member.startswith("_") and member != "__call__":
                continue
            if member in getattr(base, "__dataclass_fields__", ()):  # a default, not a method
                continue
            is_property = isinstance(raw, property | functools.cached_property)
            if is_property or inspect.isroutine(inspect.unwrap(raw)):
                yield f"{name}.{member}", getattr(value, member)


@pytest.mark.parametrize("module", [*MODULES, "results"])
def test_public_docstrings_are_whole(module):
    if module == "results":
        public = {kind.__name__: kind for kind in RETURNED}
    else:
        loaded = importlib.import_module(module)
        public = {name: getattr(loaded, name) for name in loaded.__all__}
    faults = {
        f"{name} lacks {', '.join(missing)}"
        for top in public.items()
        if callable(top[1]) and is_ours(top[1])
        for name, value in with_members(*top)
        if (missing := lacks(value))
    }
    assert not faults, "\n".join(sorted(faults))


def test_each_missing_part_is_noticed():
    def scaled(values, factor) -> float:
        """Multiply by factor.

        Args:
            values: numbers.
        """

    assert lacks(scaled) == ["Args: factor", "Returns", "Example"]
    assert lacks(lambda: None) == ["docstring"]
