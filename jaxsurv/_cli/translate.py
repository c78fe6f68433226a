"""From command-line options to descriptions of error and method objects."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jaxsurv as js
from jaxsurv._cli import values
from jaxsurv._exceptions import DataError

#: The options that several kinds of error have, and those kinds.
_SHARED = {
    "sensitivity": ("misclassified", "cause", "test", "events"),
    "specificity": ("misclassified", "cause", "test"),
    "by": ("misclassified", "cause", "time", "test"),
    "matrix": ("misclassified", "cause"),
    "positive": ("misclassified", "cause"),
    "sd": ("mismeasured", "time"),
    "truth": ("misclassified", "cause", "mismeasured", "time", "test", "events"),
    "replicates": ("misclassified", "mismeasured"),
    "validation": ("misclassified", "cause", "mismeasured", "time"),
    "predictors": ("mismeasured", "validated"),
}
_OF_TIME = {"by": "delay", "validation": "delay", "sd": "time_noise", "truth": "time_noise"}
_KIND = re.compile(r"^(misclassified|cause|mismeasured|time|test|events):")


class Options:
    """The options that were given. Each is taken once, so that none can be ignored silently."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._left = {name: value for name, value in given.items() if value not in (None, [])}

    def __contains__(self, name: str) -> bool:
        return name in self._left

    def get(self, name: str) -> Any:
        """The option's value or None, without taking it."""
        return self._left.get(name)

    def take(self, name: str, read: Callable[[Any], Any] = lambda value: value) -> Any:
        """The option's value, or None."""
        return read(self._left.pop(name)) if name in self._left else None

    def arguments(self, **readers: Callable[[Any], Any]) -> dict[str, Any]:
        """Keyword arguments for those of the named options that were given."""
        return {name: self.take(name, read) for name, read in readers.items() if name in self}

    def add(self, name: str, text: str) -> None:
        """Put back one value of a repeatable option."""
        self._left.setdefault(name, []).append(text)

    def finish(self) -> None:
        for name in self._left:
            raise _out_of_place(name)


def _same(value: Any) -> Any:
    return value


def _each(read: Callable[[str], Any] = _same) -> Callable[[list[str]], Any]:
    """For a repeatable option: its one value, or a list of several."""
    return lambda texts: read(texts[0]) if len(texts) == 1 else [read(text) for text in texts]


def _once(read: Callable[[str], Any]) -> Callable[[list[str]], Any]:
    def only(texts: list[str]) -> Any:
        if len(texts) > 1:
            raise DataError(f"One error can have only one of {', '.join(texts)}.")
        return read(texts[0])

    return only


def names(texts: list[str]) -> list[str]:
    """The columns of a repeatable option, whose values may hold several with commas between."""
    return [name.strip() for text in texts for name in text.split(",")]


def _readings(columns: list[str], texts: list[str]) -> list[str] | list[list[str]]:
    """Further readings: all of them for one column, or one option for each of several."""
    return names(texts) if len(columns) == 1 else [names([text]) for text in texts]


def read_errors(options: Options, formula: str, read_table: Callable[[str], Any]) -> list[Any]:
    """Every description that the options spell out."""
    readers: dict[str, Callable[..., list[Any]]] = {}
    if "misclassified_cause" in options:
        readers["cause"] = _misread_cause
    if "misclassified" in options:
        readers["misclassified"] = _misclassified
    if "mismeasured" in options:
        readers["mismeasured"] = _mismeasured
    if "validated" in options:
        readers["validated"] = _validated
    if "incomplete" in options:
        readers["incomplete"] = lambda options, _: [
            js.Incomplete(names(options.take("incomplete")))
        ]
    if any(name in options for name in ("earlier", "later", "delay")) or "time_noise" in options:
        readers["time"] = _time_error
    if options.take("false_events") or "positive_predictive" in options:
        readers["events"] = _false_events
    if formula.lstrip().startswith("Visits"):
        readers["test"] = _imperfect_test
    shared = {name: options.take(name) for name in _SHARED if name in options}
    takers = {
        name: [
            kind
            for kind in _SHARED[name]
            if kind in readers and (kind != "time" or _OF_TIME[name] in options)
        ]
        for name in shared
    }
    owned = [
        (name, _owner(name, text, takers[name]), text) for name in shared for text in shared[name]
    ]
    errors, of_covariates = [], readers.keys() & {"misclassified", "mismeasured"}
    if "differential" in options and len(of_covariates) > 1:
        raise DataError("--differential is for one kind of covariate error, not for both at once.")
    for kind, read in readers.items():
        for name, owner, text in owned:
            if owner == kind:
                options.add(name, without_kind(text))
        errors += read(options, read_table)
        for name in _SHARED:
            if name in options:
                raise _out_of_place(name)
    return errors


def without_kind(text: str) -> str:
    """The value of an option, less a prefix that says which error it describes."""
    return _KIND.sub("", text)


def _owner(name: str, text: str, takers: list[str]) -> str:
    """The kind of error that a value belongs to, among those that take the option."""
    kinds = [prefix[1]] if (prefix := _KIND.match(text)) else takers
    if len(kinds) > 1:
        choices = " or ".join(f"--{name} {kind}:{text}" for kind in kinds)
        raise DataError(f"--{name} could describe several errors here. Write {choices}.")
    if not kinds or kinds[0] not in takers:
        raise _out_of_place(name)
    return kinds[0]


def _out_of_place(name: str) -> DataError:
    return DataError(
        f"--{name.replace('_', '-')} does not apply here. Check that the error or method that it "
        "belongs to is named, as with --misclassified COLUMN."
    )


def read_design(options: Options) -> Any:
    """The case-cohort design, if there is a subcohort."""
    if "subcohort" not in options:
        return None
    arguments = options.arguments(subcohort=_same, cohort_size=values.by_group, estimator=_same)
    return js.CaseCohort(**arguments, strata=options.take("subcohort_strata", names))


def read_method(options: Options) -> Any:
    """The method's name, or its object if it has options of its own."""
    method = options.take("method")
    if method == "simex":
        settings = options.arguments(
            draws=_same, levels=lambda text: tuple(values.numbers(text)), extrapolation=_same
        )
        return js.Simex(**settings)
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
    columns = names(options.take("misclassified"))
    shared = options.arguments(
        parameters=values.numbers,
        validation=_once(read_table),
        by=names,
        differential=_same,
    )
    if "mismeasured" not in options or options.get("sampling") != "outcome":
        shared |= options.arguments(sampling=_same)
    by_column = options.arguments(
        sensitivity=_each(values.by_group),
        specificity=_each(values.by_group),
        positive=_each(),
        truth=names,
    )
    independent = options.take("independent")
    for name in ("matrix", "predictive"):
        if texts := options.take(name):
            if all("=" in text for text in texts):
                by_column[name] = values.groups(
                    [text.split("=", 1) for text in texts], values.matrix
                )
            else:
                by_column[name] = _each(values.matrix)(texts)
                independent = independent or len(texts) > 1
    if replicates := options.take("replicates"):
        by_column["replicates"] = _readings(columns, replicates)
        independent = independent or len(columns) > 1
    if not independent:
        return [
            js.Misclassified(columns[0] if len(columns) == 1 else columns, **by_column, **shared)
        ]
    for name, given in by_column.items():
        if not isinstance(given, list) or len(given) != len(columns):
            raise DataError(f"For independent errors, give --{name} once for each of {columns}.")
    return [
        js.Misclassified(
            column, **{name: given[place] for name, given in by_column.items()}, **shared
        )
        for place, column in enumerate(columns)
    ]


def _misread_cause(options: Options, read_table: Callable[[str], Any]) -> list[Any]:
    arguments = options.arguments(
        sensitivity=_once(values.by_group),
        specificity=_once(values.by_group),
        positive=_once(str),
        matrix=_matrices,
        truth=_once(str),
        validation=_once(read_table),
        by=names,
        differential=_same,
        censored=codes,
        unknown=codes,
    )
    if "truth" in arguments:
        arguments |= options.arguments(sampling=_same)
    if callable(arguments.get("matrix")):
        arguments |= options.arguments(parameters=values.numbers)
    return [js.MisclassifiedCause(options.take("misclassified_cause"), **arguments)]


def _matrices(texts: list[str]) -> Any:
    if all("=" in text for text in texts):
        return values.groups([text.partition("=")[::2] for text in texts], values.matrix)
    return _once(values.matrix)(texts)


def codes(texts: list[str]) -> list[str | None]:
    """Empty text stands for an empty cell."""
    return [code or None for code in names(texts)]


def _mismeasured(options: Options, read_table: Callable[[str], Any]) -> list[Any]:
    columns = names(options.take("mismeasured"))
    one_column = len(columns) == 1
    readings = partial(_readings, columns)
    arguments = options.arguments(
        sd=_each(values.number),
        cov=values.matrix,
        replicates=readings,
        reference=readings,
        reliability=_each(values.number),
        calibration_slope=_each(values.number),
        adjusted=_same,
        predictors=names,
        sampling=_same,
        truth=lambda texts: _each()(names(texts)),
        validation=_once(read_table),
        berkson=_same,
        relative=_same,
        flexible=_same,
        heteroscedastic=_same,
        differential=_same,
    )
    return [js.Mismeasured(columns[0] if one_column else columns, **arguments)]


def _validated(options: Options, read_table: Callable[[str], Any]) -> list[Any]:
    pairs = [text.partition("=")[::2] for text in names(options.take("validated"))]
    columns = {recorded.strip(): true.strip() for recorded, true in pairs}
    if len(columns) < len(pairs) or not all(map(all, pairs)):
        raise DataError("Give --validated once for each column, as smoker=smoker_chart.")
    arguments = options.arguments(strata=names, probability=values.number, predictors=names)
    return [js.Validated(columns, **arguments)]


def _false_events(options: Options, read_table: Callable[[str], Any]) -> list[Any]:
    arguments = options.arguments(
        positive_predictive=values.number, truth=_once(str), sensitivity=_once(values.number)
    )
    return [js.FalseEvents(**arguments)]


def _time_window(options: Options, read_table: Callable[[str], Any]) -> Any:
    arguments = options.arguments(
        earlier=values.number,
        later=values.number,
        delay=_same,
        validation=_once(read_table),
        by=_each(),
        percentile=_same,
        censoring=_same,
        censoring_covariates=_same,
    )
    return js.TimeWindow(**arguments)


def _time_noise(options: Options) -> Any:
    arguments = options.arguments(
        sd=_each(values.number),
        mean=values.number,
        truth=_each(),
        censoring=_same,
        censoring_covariates=_same,
    )
    berkson = [options.take(name) for name in ("berkson", "time_berkson")]
    return js.TimeNoise(**arguments, berkson=any(berkson))


def _time_error(options: Options, read_table: Callable[[str], Any]) -> list[Any]:
    is_window = any(name in options for name in ("earlier", "later", "delay"))
    window = [_time_window(options, read_table)] if is_window else []
    return window + ([_time_noise(options)] if options.take("time_noise") else [])


def _imperfect_test(options: Options, read_table: Callable[[str], Any]) -> list[Any]:
    rates = options.arguments(
        sensitivity=_each(values.by_group),
        specificity=_each(values.by_group),
        sensitivity_by_lag=values.numbers,
        negative_predictive=values.number,
        truth=_each(),
        by=names,
        entry_covariates=bool,
        latent_class=bool,
    )
    return [js.ImperfectTest(**rates)] if rates else []
