"""How hard XLA works on a program, and how many programs stay in memory."""

import gc
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv._runtime import compiler_options, loaded_programs
from jaxsurv._runtime.compilation import compilations, compiled

VALUES = np.arange(3, dtype=np.int32)


def scale(factor, values):
    return factor * values


def is_little(function, size):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct((size,), np.float32))
    return compiler_options.does_little_work(traced)


def test_work_counts_rows_nodes_and_the_steps_of_loops():
    def repeated(values):
        return jax.lax.scan(lambda state, _: (jnp.sin(state), None), values, length=1000)

    def searched(values):
        return jax.lax.while_loop(lambda state: state[0] < 1, jnp.sin, values)

    assert is_little(jnp.sin, 2**14)
    assert not is_little(jnp.sin, 2**17)
    assert not is_little(lambda values: jnp.sin(values[:, None] * jnp.ones(200)).sum(), 1000)
    assert not is_little(repeated, 1000)
    assert not is_little(searched, 2**14)


def test_an_option_that_xla_lacks_is_dropped_alone(monkeypatch):
    wanted = {"xla_no_such_option": True, "xla_backend_optimization_level": 0}
    monkeypatch.setattr(compiler_options, "_UNOPTIMISED", wanted)
    monkeypatch.setattr(compiler_options, "_unknown", set())
    call = compiled(0)(lambda *arguments: scale(*arguments))
    assert call(2, VALUES).tolist() == [0, 2, 4]
    assert compiler_options._unknown == {"xla_no_such_option"}
    with compilations() as counts:
        call(3, VALUES)
    assert counts.total() == 1


def test_a_program_is_not_used_for_other_types_or_settings():
    call = compiled(0)(scale)
    assert [call(factor, VALUES).dtype for factor in (1, 1.0)] == [np.int32, np.float32]
    assert [call(1, each).weak_type for each in (1.0, np.float32(1))] == [True, False]
    for is_wide in (True, False, True):
        with jax.enable_x64(is_wide):
            assert call(1, np.ones(2)).dtype == (np.float64 if is_wide else np.float32)
    assert jax.grad(lambda value: call(3, value))(1.0) == 3


@pytest.fixture
def programs(monkeypatch):
    """Those that are compiled during the test and still in memory."""
    alive, compile_traced = weakref.WeakSet(), compiler_options.compile_traced

    def watched(*arguments, **options):
        alive.add(program := compile_traced(*arguments, **options))
        return program

    monkeypatch.setattr(compiler_options, "compile_traced", watched)
    monkeypatch.setattr(loaded_programs, "_slots", type(loaded_programs._slots)())
    return alive


def test_the_least_recently_used_programs_are_released(programs, monkeypatch):
    monkeypatch.setattr(loaded_programs, "_MOST_PROGRAMS", 3)
    call, client = compiled(0)(scale), jax.devices()[0].client
    before = len(client.live_executables())
    with compilations() as counts:
        for factor in range(1, 9):
            assert call(factor, VALUES)[1] == factor + call(0, VALUES)[1]
    assert counts["jit(scale)"] == 9
    assert len(programs) == 3
    assert len(client.live_executables()) < before + 9  # nor does JAX hold them


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_programs_are_released_before_the_memory_maps_run_out(programs, monkeypatch):
    call = compiled(0)(scale)
    for factor in range(8):
        call(factor, VALUES)
    monkeypatch.setattr(loaded_programs, "_most_maps", lambda: 100)
    monkeypatch.setattr(loaded_programs, "_FEWEST_PROGRAMS", 3)
    monkeypatch.setattr(gc, "collect", lambda: 0)  # slow in a process that has run many tests
    assert call(8, VALUES).tolist() == [0, 8, 16]
    assert len(programs) == 4
    call(9, VALUES)
    assert len(programs) == 3


@pytest.mark.slow  # the tests that follow must compile again
def test_clearing_the_caches_of_jax_releases_programs(programs):
    compiled(0)(scale)(2, VALUES)
    assert len(programs) == 1
    jax.clear_caches()
    assert len(programs) == 0
