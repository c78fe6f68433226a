"""`jaxsurv doctor` tries each device and the cache, and fails when a result differs."""

import os
import re

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxsurv import _cli
from jaxsurv._cli import doctor
from tests.runtime.test_startup import python

posix = pytest.mark.skipif(os.name != "posix", reason="programs are kept on POSIX only")


@pytest.fixture
def run(monkeypatch):
    """Run it with these estimates, one for each fit: two on the CPU, two on a GPU, one loaded."""

    def run(*estimates):
        remaining = iter(estimates)

        def fit(cohort, device):
            if (estimate := next(remaining)) is None:
                raise RuntimeError("out of memory")
            return doctor._Trial(np.array([[estimate], [0.1]]), 1.0)

        monkeypatch.setattr(doctor, "_list_devices", lambda: ["cpu:0", "gpu:0"])
        monkeypatch.setattr(doctor, "_fit", fit)
        monkeypatch.setattr(jax, "clear_caches", lambda: None)
        return CliRunner().invoke(_cli.app, ["doctor"])

    return run


@pytest.mark.parametrize(
    ("estimates", "code", "text"),
    [
        ((1, 1, 1, 1 + 1e-9), 0, "JAXSURV_CACHE is off"),
        ((1, 1, 1 + 1e-5, 1), 1, "DIFFERS"),
        ((1, 1, 1, np.nan), 1, "DIFFERS"),
        ((1, 1, None), 1, "gpu:0     FAILED: out of memory"),
        ((None,), 1, "cpu:0     FAILED"),
    ],
)
def test_a_device_that_differs_or_fails_sets_the_exit_code(estimates, code, text, run):
    result = run(*estimates)
    assert result.exit_code == code
    assert text in result.output


@posix
@pytest.mark.parametrize(
    ("mode", "loaded", "code", "text"),
    [(0o700, 1, 0, "It works"), (0o700, 2, 1, "DIFFERS"), (0o755, 1, 0, "Not safe")],
)
def test_the_cache_is_checked(mode, loaded, code, text, run, tmp_path, monkeypatch):
    tmp_path.chmod(mode)
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path))
    result = run(1, 1, 1, 1, loaded)
    assert result.exit_code == code
    assert text in result.output


@posix
@pytest.mark.slow
def test_on_two_cpu_devices(tmp_path):
    code = (
        "import jax, jaxsurv._cli; jax.config.update('jax_num_cpu_devices', 2); jaxsurv._cli.main()"
    )
    output = python(code, "doctor", "--rows", 500, home=tmp_path).stdout
    assert re.findall(r"^(cpu:\w+) .* ok$", output, re.MULTILINE) == ["cpu:0", "cpu:1", "cpu:all"]
    assert "It works" in output
