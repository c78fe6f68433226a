"""From command-line options to descriptions of error and method objects."""

from collections.abc import Callable
from typing import Any

import jaxsurv as js
from jaxsurv._cli import values
from jaxsurv._exceptions import DataError


class Options:
    """The options that were given. Each is taken once, so that none can be ignored silently."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._left = {name: value for name, value in given.items() if value not in (None, [])}

    def __contains__(self, name: str) -> bool:
        return name in self._left

    def take(self, name: str, read: Callable[[Any], Any] = lambda value: value) -> Any:
        """The option's value, or None."""
        return read(self._left.pop(name)) if name in self._left else None

    def arguments(self, **readers: Callable[[Any], Any]) -> dict[str, Any]:
        """Keyword arguments for those of the named options that were given."""
        return {name: self.take(name, read) for name, read in readers.items() if name in self}

    def finish(self) -> None:
        for name in self._left:
            raise DataError(
                f"--{name.replace('_', '-')} does not apply here. Check that the error or method "
                "that it belongs to is named, as with --misclassified COLUMN."
            )


def _same(value: Any) -> Any:
    return value


def _each(read: Callable[[str], Any] = _same) -> Callable[[list[str]], Any]:
    """For a repeatable option: its one value, or a list of several."""
    return lambda texts: read(texts[0]) if len(texts) == 1 else [read(text) for text in texts]


def _names(texts: list[str]) -> list[str]:
    return [name.strip() for text in texts for name in text.split(",")]


def read_errors(options: Options, formula: str, read_table: Callable[[str], Any]) -> list[Any]:
    """Every description that the options spell out."""
    errors = []
    if "misclassified" in options:
        errors += _misclassified(options, read_table)
    if "mismeasured" in options:
        errors.append(_mismeasured(options, read_table))
    if any(name in options for name in ("earlier", "later", "delay")):
        errors.append(_time_window(options, read_table))
    if options.take("time_noise"):
        errors.append(_time_noise(options))
    if formula.lstrip().startswith("Visits"):
        rates = options.arguments(
            sensitivity=_each(values.by_group),
            specificity=_each(values.by_group),
            sensitivity_by_lag=values.numbers,
            negative_predictive=values.number,
            truth=_each(),
            by=_names,
        )
        errors += [js.ImperfectTest(**rates)] if rates else []
    return errors


def read_method(options: Options) -> Any:
    """The method's name, or its object if it has options of its own."""
    method = options.take("method")
    if method == "simex":
        own = options.arguments(
            draws=_same, levels=lambda text: tuple(values.numbers(text)), extrapolation=_same
        )
        return js.Simex(**own)
    main = options.take("hybrid_main") if method == "hybrid" else method
    if main in ("weighted-km", "weighted-km-linear") and "km_weight" in options:
        main = js.WeightedKM(options.take("km_weight", values.function), main.endswith("linear"))
    return js.Hybrid(main) if method == "hybrid" and main else main or method


def read_variance(options: Options) -> Any:
    """The kind of variance; --bootstrap N implies the bootstrap."""
    variance = options.take("variance")
    if variance in (None, "bootstrap") and "bootstrap" in options:
        return js.Bootstrap(options.take("bootstrap"))
    return variance


def _misclassified(options: Options, read_table: Callable[[str], Any]) -> list[Any]:
    columns = _names(options.take("misclassified"))
    shared = options.arguments(
        parameters=values.numbers, validation=read_table, by=_names, sampling=_same
    )
    own = options.arguments(
        sensitivity=_each(values.by_group),
        specificity=_each(values.by_group),
        positive=_each(),
        truth=_names,
    )
    independent = options.take("independent")
    for name in ("matrix", "predictive"):
        if texts := options.take(name):
            if all("=" in text for text in texts):
                own[name] = values.groups([text.split("=", 1) for text in texts], values.matrix)
            else:
                own[name] = _each(values.matrix)(texts)
                independent = independent or len(texts) > 1
    if replicates := options.take("replicates"):
        one_column = len(columns) == 1
        own["replicates"] = (
            _names(replicates) if one_column else [_names([text]) for text in replicates]
        )
        independent = independent or not one_column
    if not independent:
        return [js.Misclassified(columns[0] if len(columns) == 1 else columns, **own, **shared)]
    for name, given in own.items():
        if not isinstance(given, list) or len(given) != len(columns):
            raise DataError(f"For independent errors, give --{name} once for each of {columns}.")
    return [
        js.Misclassified(column, **{name: given[at] for name, given in own.items()}, **shared)
        for at, column in enumerate(columns)
    ]


def _mismeasured(options: Options, read_table: Callable[[str], Any]) -> Any:
    columns = _names(options.take("mismeasured"))
    one_column = len(columns) == 1
    arguments = options.arguments(
        sd=_each(values.number),
        cov=values.matrix,
        replicates=_names if one_column else lambda texts: [_names([text]) for text in texts],
        truth=lambda texts: _each()(_names(texts)),
        validation=read_table,
        berkson=_same,
        relative=_same,
    )
    return js.Mismeasured(columns[0] if one_column else columns, **arguments)


def _time_window(options: Options, read_table: Callable[[str], Any]) -> Any:
    arguments = options.arguments(
        earlier=values.number,
        later=values.number,
        delay=_same,
        validation=read_table,
        by=_each(),
        percentile=_same,
        censoring=_same,
    )
    return js.TimeWindow(**arguments)


def _time_noise(options: Options) -> Any:
    return js.TimeNoise(
        **options.arguments(
            sd=_each(values.number),
            mean=values.number,
            berkson=_same,
            truth=_each(),
            censoring=_same,
        )
    )
