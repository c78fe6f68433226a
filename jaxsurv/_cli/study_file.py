"""Read a simulation study from TOML."""

import functools
import runpy
import tomllib
from pathlib import Path
from typing import Any

from jaxsurv import scenarios
from jaxsurv._data.messages import listing, nearest
from jaxsurv._exceptions import DataError
from jaxsurv._simulation.scenarios.base import as_scenario

_KEYS = ("scenario", "values", "grid", "estimators", "replicates", "seed", "chunk_size", "folder")
_BUILT_IN = [name for name in scenarios.__all__ if name not in ("Custom", "Scenario")]


def read_study_file(path: Path) -> dict[str, Any]:
    """The arguments of `sweep`. Paths in the file are relative to it."""
    try:
        content = path.read_bytes()
        is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        study = tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except (OSError, ValueError) as problem:
        raise DataError(f"Cannot read the study {str(path)!r}: {problem}.") from None
    for key in study:
        if key not in _KEYS:
            raise DataError(
                f"A study has no setting {key!r}.{nearest(key, _KEYS)} It has "
                f"{listing(_KEYS, 10)}; the scenario's values go under [values] or [grid]."
            )
    name, values = study.get("scenario"), study.pop("values", {})
    folder = study.get("folder", path.with_suffix(".sweep").name)
    if not (isinstance(name, str) and isinstance(values, dict) and isinstance(folder, str)):
        raise DataError(
            'A study needs a line such as scenario = "Misclassification"; values is a table, and '
            "folder a path."
        )

    @functools.cache
    def definitions(file: str) -> dict[str, Any]:
        return runpy.run_path(str(path.parent / file)) if (path.parent / file).is_file() else {}

    def from_file(text: Any) -> Any:
        if not isinstance(text, str) or ".py:" not in text:
            return text
        file, _, defined = text.rpartition(":")
        if defined not in definitions(file):
            raise DataError(f"There is no file {file!r} beside the study that defines {defined!r}.")
        return definitions(file)[defined]

    if name in _BUILT_IN:
        scenario = getattr(scenarios, name)
    elif isinstance(scenario := from_file(name), str):
        raise DataError(
            f"There is no scenario {name!r}.{nearest(name, _BUILT_IN)} Use {listing(_BUILT_IN)} "
            "or FILE.py:NAME."
        )
    is_function = callable(scenario) and not isinstance(scenario, type)
    study["scenario"] = (
        scenarios.Custom(scenario, **values)
        if is_function
        else as_scenario(scenario).replace(**values)
    )
    estimators = study.get("estimators")
    if isinstance(estimators, dict):
        study["estimators"] = {label: from_file(given) for label, given in estimators.items()}
    elif isinstance(estimators, list):
        study["estimators"] = [from_file(given) for given in estimators]
    else:
        study["estimators"] = from_file(estimators)
    return study | {"folder": path.parent / folder}
