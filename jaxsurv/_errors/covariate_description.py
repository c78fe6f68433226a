"""What the descriptions of an error in a covariate have in common."""

from collections.abc import Mapping, Sequence

from jaxsurv._engine.descriptions import ErrorDescription, as_names
from jaxsurv._exceptions import DataError


class CovariateDescription(ErrorDescription):
    """An error in the covariates that `column` names."""

    column: str | Sequence[str]
    _is_an_error = True  # false for one that only stands for a column's missing values

    def __repr__(self) -> str:
        return as_call(self)

    @property
    def _names(self) -> tuple[str, ...]:
        return as_names(self.column)

    def _refuse(self, rules: Mapping[str, bool]) -> None:
        for complaint, broken in rules.items():
            if broken:
                raise DataError(f"{type(self).__name__}({self.column!r}) {complaint}.")


def as_call(error: ErrorDescription) -> str:
    """A description of a `column`, as it was written."""
    parts, defaults = [repr(vars(error)["column"])], vars(type(error))
    for name, value in vars(error).items():
        if name != "column" and value is not defaults.get(name):
            is_table = name == "validation" and hasattr(value, "shape")
            parts.append(f"{name}=<table>" if is_table else f"{name}={value!r}")
    return f"{type(error).__name__}({', '.join(parts)})"
