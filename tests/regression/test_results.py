"""Every method and design gives the recorded results. `record.py` says how they are made."""

import pytest

from tests.regression.record import CASES, FOLDER, load, plain

QUICK = (
    "cox_efron",
    "misclassified_uncertain_rates",
    "mismeasured_corrected_score",
    "visits_rates",
    "likelihood_weibull",
    *(name for name in CASES if name.startswith("simulate_")),
)


def differences(found, recorded, path=""):
    """A line for each recorded value that is not found again. A mapping may gain entries."""
    if isinstance(found, dict) and isinstance(recorded, dict):
        for key, own in recorded.items():
            if key in found:
                yield from differences(found[key], own, f"{path}/{key}")
            else:
                yield f"{path}: {key!r} is gone; there are {list(found)}"
    elif isinstance(found, list) and isinstance(recorded, list) and len(found) == len(recorded):
        for place, pair in enumerate(zip(found, recorded, strict=True)):
            yield from differences(*pair, f"{path}/{place}")
    else:
        is_float = isinstance(recorded, float)
        if found != (pytest.approx(recorded, rel=1e-6, abs=1e-9) if is_float else recorded):
            yield f"{path}: {found!r}, but the record has {recorded!r}"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_as_recorded(name):
    if lines := list(differences(plain(CASES[name]()), load(name))):
        pytest.fail("\n".join(lines), pytrace=False)


def test_every_record_has_its_case():
    assert {path.stem for path in FOLDER.iterdir()} == set(CASES) >= set(QUICK)


@pytest.mark.parametrize(
    "change",
    [
        lambda results: results["se"].update(
            values=[1.00001 * se for se in results["se"]["values"]]
        ),
        lambda results: results["coef"].update(values=["nan", "nan"]),
        lambda results: results["warnings"].clear(),
        lambda results: results["predictions"].pop("survival_lower"),
        lambda results: results.update(loglik=None),
    ],
)
def test_a_change_is_seen(change):
    changed = load("cox_efron")
    change(changed)
    assert list(differences(changed, load("cox_efron")))
