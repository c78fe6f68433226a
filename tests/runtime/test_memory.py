"""Work that cannot fit in memory is refused before it starts."""

import pytest

import jaxsurv as js
from jaxsurv._runtime import memory
from tests.estimators.latent import cohorts


def test_a_refusal_gives_both_sizes_and_the_remedy(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 5e8)
    memory.require_memory(5e8, "The grid", "Use fewer nodes.")
    with pytest.raises(js.DataError, match=r"The grid .* 12\.3 GB .* 500 MB\. Use fewer nodes\."):
        memory.require_memory(1.23e10, "The grid", "Use fewer nodes.")


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "4096\n"}),
        ("0::/not/mounted/here", {"memory.max": "4096"}),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "4096"}),
    ],
)
def test_the_limit_of_a_control_group_counts(memberships, files, tmp_path, monkeypatch):
    for name, text in {"cgroup": memberships, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit.__wrapped__() == 4096


@pytest.mark.parametrize(
    ("terms", "options", "limit", "work"),
    [
        ("c * z", {"error": cohorts.LEVELS}, 1e4, "The formula at the 2 possible levels"),
        ("x * z", {"error": cohorts.VALUES}, 1e4, "The formula at 11 possible values of 'x'"),
        ("np.tanh(x)", {"error": cohorts.VALUES}, 2e5, "Quadrature over 'x'"),
        ("x", {"error": cohorts.VALUES, "method": "risk-set-calibration"}, 1e4, "20 periods"),
        ("x + z", {"error": cohorts.VALUES}, 1e4, "allow for the estimated error"),
        ("tt(z, log)", {}, 1e4, "rows into which tt"),
    ],
)
def test_a_fit_is_refused_before_its_large_arrays(terms, options, limit, work, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: limit)
    with pytest.raises(js.DataError, match=f"{work}.* would need about"):
        js.fit(f"Surv(time, event) ~ {terms}", cohorts.subjects(1, 200), **options)


def test_without_control_groups_the_machine_sets_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "absent")
    assert memory.memory_limit.__wrapped__() > 1e8
