"""Name a compiled program by everything that it depends on, without tracing it.

Only what is listed here can be named. Leaving something out costs a compilation, whereas giving
two programs one name gives a wrong result.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import logging
import os
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef

import jaxsurv_kernels
from jaxsurv._runtime.cores import cores
from jaxsurv_kernels._platform import rows_are_spread, traced_for

_PACKAGES = {
    "jaxsurv": Path(__file__).parents[1],
    "jaxsurv_kernels": Path(jaxsurv_kernels.__path__[0]),
}
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")  # whose code runs during tracing
_PLAIN = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (type(None), tuple, list, dict, Partial)
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")
_COARSEST_FILE_CLOCK = 2.0  # seconds


class NoKey(Exception):
    """Something that the program depends on cannot be recognised in another process."""


def program_key(function: Any, constants: Any, arguments: Any) -> str:
    """A digest of a function, its constants, the types of its arguments and its surroundings."""
    leaves, tree = jax.tree.flatten(arguments)
    call = describe((function, constants, tree)), [_describe_leaf(leaf) for leaf in leaves]
    if (installation := _installation()) is None:
        raise NoKey("the source on disk may not be the code that runs")
    return hashlib.sha256(repr((call, _settings(), installation)).encode()).hexdigest()


def describe(value: Any) -> Any:
    """Nested plain values that, with the package's source, determine `value`."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (tuple, list):
        return kind.__name__, [describe(item) for item in value]
    if kind is dict:
        return "dict", [describe(item) for item in value.items()]
    if kind is PyTreeDef:
        return _describe_tree(value)
    if kind is types.FunctionType or isinstance(value, type):
        return _name(value)
    if kind is types.MethodType:
        return "method", describe((value.__func__, value.__self__))
    if kind is functools.partial:
        return "partial", describe((value.func, value.args, value.keywords))
    if kind.__module__ == "numpy" and isinstance(value, np.number | np.bool_):
        return "numpy", value.dtype.str, value.tobytes()
    if isinstance(value, enum.Enum):
        return _name(kind), describe(value.value)
    if isinstance(value, tuple) and not hasattr(value, "__dict__"):
        return _name(kind), describe(tuple(value))
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return _name(kind), describe(fields | getattr(value, "__dict__", {}))
    raise NoKey(kind)


def _name(definition: Any) -> tuple[str, str, str]:
    """Where the package defines a function or class. A closure or a lambda has no such place."""
    module, name = str(definition.__module__), definition.__qualname__
    member: Any = sys.modules.get(module)
    if member is None or module.partition(".")[0] not in _PACKAGES:
        raise NoKey(name)
    # A wrapper takes on the name of what it wraps, but not its globals.
    if getattr(definition, "__globals__", vars(member)) is not vars(member):
        raise NoKey(name)
    for part in name.split("."):
        member = getattr(member, part, None)
    if member is definition:
        return "defined", module, name
    if getattr(member, "__wrapped__", None) is definition:
        return "decorated", module, name
    raise NoKey(name)


def _describe_tree(tree: PyTreeDef) -> Any:
    node = tree.node_data()
    if node is None:
        return ("leaf",)
    kind, fixed = node
    name = kind.__name__ if kind in _CONTAINERS else _name(kind)
    return "node", name, describe(fixed), [_describe_tree(child) for child in tree.children()]


def _describe_leaf(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        raise NoKey("a traced value")
    committed = False
    if isinstance(leaf, jax.Array):
        if leaf.sharding != jax.sharding.SingleDeviceSharding(device()):
            raise NoKey(leaf.sharding)
        committed = leaf.committed
    elif not isinstance(leaf, np.ndarray | np.generic | int | float):
        raise NoKey(type(leaf))
    abstract = jax.typeof(leaf)
    return abstract.shape, str(abstract.dtype), abstract.weak_type, committed


def device() -> Any:
    """The one device whose programs have keys: the first, if it is a CPU."""
    first = jax.devices()[0]
    if first.platform != "cpu" or jax.process_count() > 1:
        raise NoKey(first)
    return first


def _settings() -> Any:
    """All of JAX's settings as this thread sees them, 64-bit mode among them."""
    settings = dict(jax.config.values)
    del settings["jax_log_compiles"]  # or watching the cache would miss it
    if settings["jax_default_device"] not in (None, "cpu", device()):
        raise NoKey("another device")
    if not jax.sharding.get_abstract_mesh().empty:
        raise NoKey("a mesh")
    if any(settings[name] for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")):
        raise NoKey("debugging")
    return sorted(settings.items()), traced_for.value, rows_are_spread.value


@functools.cache
def _installation() -> str | None:
    """A digest of the source, the libraries, the compiler's flags and the processor."""
    digest = hashlib.sha256()
    for name, path in _source_files():
        digest.update(name.encode() + hashlib.sha256(path.read_bytes()).digest())
    versions = [sys.version, *map(_version, _LIBRARIES)]
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    digest.update(repr((versions, flags, _processor())).encode())
    return digest.hexdigest() if source_is_unchanged() else None


def _version(library: str) -> str:
    """That of the loaded code, which an upgrade on disk does not change."""
    loaded = getattr(sys.modules.get(library), "__version__", None)
    return loaded or importlib.metadata.version(library)


def _processor() -> Any:
    """XLA's description of its target, and the system's own where there is one."""
    from jaxlib import xla_client

    lines = set()
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as file:
        lines = {line for line in file if line.startswith(_PROCESSOR_FIELDS)}
    target = xla_client.get_topology_for_devices([device()]).fingerprint()
    # XLA splits sums by the number of cores, which changes their rounding.
    return sys.platform, os.uname().machine, target, sorted(lines), cores(), jax.device_count()


def _source_files() -> list[tuple[str, Path]]:
    files = []
    for package, root in _PACKAGES.items():
        if not (root / "__init__.py").is_file():
            raise NoKey("installed without its source")
        files += [(f"{package}/{path.relative_to(root)}", path) for path in root.rglob("*.py")]
    return sorted(files)


def source_is_unchanged() -> bool:
    """Whether the files are older than this process's imports, and so are the code that runs."""
    # Python keeps no time of starting, but `logging` does, and it is imported before JAX is.
    now = logging.makeLogRecord({})
    started = now.created - now.relativeCreated / 1000 - _COARSEST_FILE_CLOCK
    return all(path.stat().st_ctime < started for _, path in _source_files())
