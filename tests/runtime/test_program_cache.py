"""A kept program is never the wrong one, and a bad folder only costs a compilation."""

import dataclasses
import functools
import os
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxsurv import core
from jaxsurv._runtime import loaded_programs, program_files, program_keys
from jaxsurv._runtime.compilation import compilations, compiled
from jaxsurv._runtime.program_keys import NoKey, describe, program_key
from tests.runtime.test_startup import python

pytestmark = pytest.mark.skipif(os.name != "posix", reason="programs are kept on POSIX only")

SOURCE = """
import dataclasses, jax
from jaxsurv._runtime.compilation import compiled

@compiled(0)
def scaled(factor, values):
    return {"scaled": factor * values}

@compiled(0)
def applied(function, values):
    return function(values)

@compiled()
def calling_back(values):
    return jax.pure_callback(abs, jax.ShapeDtypeStruct(values.shape, values.dtype), values)

@dataclasses.dataclass(frozen=True)
class Shift:
    size: int = dataclasses.field(compare=False)

    def __call__(self, values):
        return values + self.size

def adding(size):
    return lambda values: values + size
"""
VALUES = np.arange(3, dtype=np.int32)
KEYS = [digit * 64 for digit in "abcd"]


def forget():
    """As in a new process."""
    loaded_programs._slots.clear()
    program_keys._installation.cache_clear()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path / "cache"))
    forget()
    yield tmp_path / "cache"
    forget()


@pytest.fixture
def toy(folder, tmp_path, monkeypatch):
    """A module that stands in for the package."""
    module = types.ModuleType("toy")
    (tmp_path / "toy").mkdir()
    module.source = tmp_path / "toy" / "__init__.py"
    module.source.write_text(SOURCE)
    monkeypatch.setitem(sys.modules, "toy", module)
    monkeypatch.setattr(program_keys, "_PACKAGES", {"toy": tmp_path / "toy"})
    monkeypatch.setattr(program_keys, "_COARSEST_FILE_CLOCK", -1e9)  # the file counts as old
    exec(SOURCE, vars(module))
    return module


def compiles(toy):
    """Whether a new process would compile; it gets the right answer either way."""
    forget()
    with compilations() as counts:
        assert toy.scaled(2, VALUES)["scaled"].tolist() == [0, 2, 4]
    return bool(counts)


def test_a_program_is_loaded_until_its_surroundings_change(toy, monkeypatch):
    assert [compiles(toy), compiles(toy)] == [True, False]
    for change in (
        lambda: toy.source.write_text(SOURCE + "\n"),
        lambda: monkeypatch.setattr(jax, "__version__", jax.__version__ + ".post1"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_min_max=false"),
        lambda: monkeypatch.setattr(program_keys, "_processor", lambda: "another"),
    ):
        change()
        assert [compiles(toy), compiles(toy)] == [True, False]


def test_source_that_changed_after_its_import_is_not_trusted(toy, folder, monkeypatch):
    toy.scaled(2, VALUES)
    monkeypatch.setattr(program_keys, "_COARSEST_FILE_CLOCK", 0)
    toy.scaled(3, VALUES)
    forget()
    toy.scaled(4, VALUES)
    assert len(list(folder.iterdir())) == 1


def test_different_calls_have_different_keys(folder, monkeypatch):
    monkeypatch.setattr(program_keys, "_COARSEST_FILE_CLOCK", -1e9)  # a fresh copy counts as old
    constants = [1, 1.0, True, "1", (1,), [1], np.float64(1), 0.0, -0.0, None, core.Status(1)]
    constants += [core.CoxRisk("exp"), core.CoxRisk("linear"), core.maximize, core.sandwich]
    arguments = [VALUES, VALUES[:2], VALUES[None], VALUES * 1.0, 1.0, np.float32(1), [1.0], (1.0,)]
    arguments += [{"a": 1}, {"b": 1}, core.Rows(1), core.Rows(None, 1)]
    arguments += [Partial(core.maximize), Partial(core.sandwich)]
    keys = [program_key(core.maximize, each, ()) for each in constants]
    keys += [program_key(core.maximize, (), each) for each in arguments]
    keys += [program_key(core.sandwich, (), VALUES)]
    for setting in (jax.enable_x64(True), jax.default_matmul_precision("bfloat16")):
        with setting:
            keys.append(program_key(core.sandwich, (), VALUES))
    assert len(set(keys)) == len(keys)
    assert program_key(core.maximize, (), VALUES + 1) in keys


def test_constants_that_only_compare_equal_are_apart_on_disk(toy):
    for size in (1, 2, 1, 2):
        assert toy.applied(toy.Shift(size), 0) == size
        forget()


def own(values):
    return values + 1


@dataclasses.dataclass(frozen=True)
class Own:
    size: int


class OwnRisk(core.CoxRisk):
    pass


@pytest.mark.parametrize(
    "value",
    [
        own,
        object(),
        Own(1),
        OwnRisk(),
        VALUES,
        core.CoxRisk(own),
        functools.partial(core.maximize, own),
        functools.wraps(core.sandwich)(lambda: 0),
        jax.vmap(core.sandwich),
        jax.tree.structure(Partial(own)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_not_the_packages_has_no_key(value):
    with pytest.raises(NoKey):
        describe(value)


def test_calls_without_a_key_still_run(toy, folder):
    assert [int(toy.applied(toy.adding(size), 0)) for size in (1, 2)] == [1, 2]
    assert toy.applied(own, 0) == compiled()(own)(0) == 1
    assert toy.calling_back(-VALUES).tolist() == [0, 1, 2]
    with jax.disable_jit():
        assert toy.scaled(2, jnp.ones(()))["scaled"] == 2
    assert not folder.exists()


def test_other_devices_bypass_the_cache(tmp_path):
    code = """
import os, jax, numpy as np
os.environ["JAXSURV_CACHE"] = "cache"
jax.config.update("jax_num_cpu_devices", 2)
from jaxsurv._runtime.compilation import compiled
from jaxsurv.core._small_matrices import lower_root
call, second = compiled()(lower_root), jax.devices()[1]
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
results = [call(jax.device_put(np.eye(2), place)) for place in (rows, second)]
with jax.default_device(second):
    results.append(call(np.eye(2)))
assert results[1].devices() == results[2].devices() == {second}
assert not os.path.exists("cache")
assert all(each.tolist() == call(np.eye(2)).tolist() for each in results)
assert os.listdir("cache")
"""
    python(code, home=tmp_path)


def test_threads_share_one_compilation(toy):
    toy.scaled(1, VALUES)
    with compilations() as counts, ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda value: int(toy.scaled(2, value)["scaled"]), range(8)))
    assert results == list(range(0, 16, 2))
    assert counts.total() == 1


def test_a_program_is_whole_when_jax_has_a_cache_too(toy, folder):
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        for _ in range(2):
            assert [compiles(toy), compiles(toy)] == [True, False]
            next(folder.iterdir()).unlink()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_damaged_files_are_replaced(toy, folder):
    toy.scaled(3, VALUES)
    (other,) = folder.iterdir()
    compiles(toy)
    (path,) = set(folder.iterdir()) - {other}
    whole = path.read_bytes()
    flipped = whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]
    for damage in (
        *(functools.partial(path.write_bytes, each) for each in (b"", whole[:-1], flipped)),
        lambda: path.write_bytes(other.read_bytes()),
        lambda: program_files.write(folder, path.stem, b"not a program"),
        lambda: path.chmod(0o666),
    ):
        damage()
        assert [compiles(toy), compiles(toy)] == [True, False]


@pytest.mark.parametrize("fault", ["open to others", "a link", "another's"])
def test_only_a_private_folder_is_used(fault, folder, tmp_path, monkeypatch, caplog):
    program_files.write(folder, KEYS[0], b"kept")
    assert program_files.read(folder, KEYS[0]) == b"kept"
    if fault == "open to others":
        folder.chmod(0o750)
    elif fault == "a link":
        folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    else:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert program_files.read(folder, KEYS[0]) is None
    program_files.write(folder, KEYS[1], b"new")
    assert len(list(folder.iterdir())) == 1
    assert caplog.text.count("mode 700") == 1


def test_a_folder_that_cannot_be_written_is_harmless(toy, folder, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert compiles(toy)
    assert not list(folder.iterdir())
    monkeypatch.setenv("JAXSURV_CACHE", str(toy.source / "below a file"))
    assert compiles(toy)


def test_off(monkeypatch):
    for name in ("off", "OFF"):
        monkeypatch.setenv("JAXSURV_CACHE", name)
        assert program_files.chosen_folder() is None


def test_the_default_folder_is_the_platforms(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSURV_CACHE", "")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "chosen"))
    assert program_files.chosen_folder() == tmp_path / "chosen" / "jaxsurv"
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    for platform, base in (("linux", ".cache"), ("darwin", "Library/Caches")):
        monkeypatch.setattr(sys, "platform", platform)
        assert program_files.chosen_folder() == tmp_path / base / "jaxsurv"
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # a user who has no home
    assert program_files.chosen_folder() is None


def test_an_unknown_jax_only_compiles(toy, folder, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.100.0")
    assert [compiles(toy), compiles(toy)] == [True, True]
    assert not folder.exists()


def test_a_loaded_program_is_found_without_a_digest(toy, monkeypatch):
    toy.scaled(2, VALUES)
    monkeypatch.setattr(program_files, "chosen_folder", None)
    with compilations() as counts:
        assert toy.scaled(2, VALUES + 1)["scaled"].tolist() == [2, 4, 6]
    assert not counts


def test_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setattr(program_files, "_MOST_BYTES", 3500)
    for age, key in enumerate(KEYS[:3]):
        program_files.write(folder, key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    program_files.read(folder, KEYS[0])
    program_files.write(folder, KEYS[3], bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"notes", *KEYS} - {KEYS[1]}


def test_readers_never_see_half_a_file(folder):
    contents = [bytes([index]) * 200_000 for index in range(4)]

    def write_and_read(content):
        program_files.write(folder, KEYS[0], content)
        return program_files.read(folder, KEYS[0])

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 10)) <= set(contents)
