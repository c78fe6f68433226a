"""Small jobs do not feel the compiler."""

import json
import math
import os
import re
import subprocess
import sys

import pytest
import typer

import jaxsurv as js
from bench.startup import ERROR, FORMULA, compilations_over_sizes
from jaxsurv import _cli
from jaxsurv._runtime.compilation import compilations
from tests import ROOT

COUNTING = """
import sys, jax, jaxsurv._cli
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
try:
    jaxsurv._cli.main()
finally:
    print(sum(event.endswith("backend_compile_duration") for event in events), file=sys.stderr)
"""
LIBRARY = """
import jax
before = dict(jax.config.values)
import jaxsurv
jaxsurv.fit
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import padded_length
compiled(0, 1)(padded_length)(3, 4)
assert before.items() <= jax.config.values.items()
"""


def python(code, *arguments, home):
    """A new process of a user who has chosen no cache."""
    environment = os.environ | {
        "HOME": str(home),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "kernels"), *sys.path]),
    }
    for name in ("JAXSURV_CACHE", "XDG_CACHE_HOME"):
        environment.pop(name, None)
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, env=environment, cwd=home, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def test_the_short_help_names_every_command_and_option():
    group = typer.main.get_command(_cli.app)
    options = {name for parameter in group.params for name in parameter.opts} | {"--help"}
    assert set(re.findall(r"^  (\S+)  ", _cli._HELP, re.MULTILINE)) == {*group.commands, *options}
    assert group.help in _cli._HELP


def test_help_is_light(tmp_path):
    code = """
import sys, jaxsurv._cli
jaxsurv._cli.main()
assert "typer" not in sys.modules
jaxsurv._cli.app
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
"""
    assert python(code, "--help", home=tmp_path).stdout.startswith("Usage: jaxsurv")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="programs are kept on POSIX systems only")
@pytest.mark.parametrize(
    ("error", "hazard_ratio"), [((), 3.781), pytest.param(ERROR, 5.163, marks=pytest.mark.slow)]
)
def test_a_second_process_compiles_nothing(error, hazard_ratio, wilms, tmp_path):
    wilms.to_csv(tmp_path / "wilms.csv", index=False)
    arguments = ("fit", "wilms.csv", FORMULA, *error, "--json")
    first, second = (python(COUNTING, *arguments, home=tmp_path) for _ in range(2))
    assert int(first.stderr.split()[-1]) > 0
    assert int(second.stderr.split()[-1]) == 0
    assert second.stdout == first.stdout
    assert round(math.exp(json.loads(second.stdout)["coef"]["instit"]), 3) == hazard_ratio
    assert next(tmp_path.rglob("jaxsurv")).stat().st_mode & 0o777 == 0o700


@pytest.mark.skipif(os.name != "posix", reason="programs are kept on POSIX systems only")
def test_the_library_keeps_programs_unless_told_not_to_and_changes_no_setting(tmp_path):
    python(f"import os; os.environ['JAXSURV_CACHE'] = 'off'{LIBRARY}", home=tmp_path)
    assert not list(tmp_path.iterdir())
    python(LIBRARY, home=tmp_path)
    assert len(list(tmp_path.rglob("jaxsurv/*.program"))) == 1


def test_a_test_of_proportional_hazards_and_a_calibration_search_with_coxs_program(wilms):
    formula, table = "Surv(edrel, rel) ~ age + histol", wilms[:400]
    fit = js.fit(formula, table)
    with compilations() as counts:
        fit.test_proportional_hazards()
        js.fit(formula, table, error=js.Mismeasured("age", sd=5), method="calibration")
    assert "jit(derivatives)" not in counts


def test_twenty_sizes_compile_at_most_three_times(wilms):
    # With columns that no other test has, so that something is compiled.
    counts = compilations_over_sizes(wilms, "Surv(edrel, rel) ~ C(stage) * histol + age + study")
    assert 1 <= max(counts.values()) <= 3, counts
