"""Check that the released names, arguments and flags still exist.

    python -m tests.regression.surface [--record]

`--record` lists those of the code on the path; `record.py` says how to put a release there.
Objects are reached by their public names, so private modules are free to move. They are written
as a stub, in which griffe finds the breaking changes.
"""

import ast
import enum
import functools
import importlib
import inspect
import sys
from pathlib import Path

import griffe
import typer

import jaxsurv as js
from jaxsurv import _cli
from tests.regression import cohorts, fits

MODULES = ("jaxsurv", "jaxsurv.core", "jaxsurv.extend", "jaxsurv.scenarios", "jaxsurv_kernels")
NAMES = Path(__file__).parent.parent / "reference" / "released-names.txt"
FLAGS = NAMES.with_name("released-flags.txt")


class _Source(str):
    __repr__ = str.__str__


def _default(value):
    if value is inspect.Parameter.empty:
        return value
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        is_code = inspect.isroutine(value) or " at 0x" in repr(value)
        return _Source("...") if is_code else repr(value)
    return value


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature(
        [
            parameter.replace(annotation=parameter.empty, default=_default(parameter.default))
            for parameter in parameters
        ]
    )


def is_ours(kind):
    return kind.__module__.startswith("jaxsurv")


@functools.cache
def _package(name):
    """The source of the package that was imported, whatever is in the working folder."""
    folder = Path(sys.modules[name].__file__).parent.parent
    return griffe.load(name, search_paths=[folder], try_relative_path=False)


def _member_names(kind):
    """From the source too, which shows the attributes that only an instance has."""
    names = set()
    for base in filter(is_ours, kind.__mro__):
        package, _, path = f"{base.__module__}.{base.__qualname__}".partition(".")
        names |= {*vars(base), *_package(package)[path].members}
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def is_made_by_users(kind):
    """A class that requires a private argument is only ever returned."""
    parameters = inspect.signature(kind).parameters.items()
    return not any(
        name.startswith("_") and given.default is given.empty for name, given in parameters
    )


def _class(name, kind, *, is_named=True):
    bases = [base.__name__ for base in kind.__mro__[:-1] if base.__module__ == "builtins"]
    yield f"class {name}({', '.join(bases)}):"
    if is_named and not issubclass(kind, BaseException | enum.Enum) and is_made_by_users(kind):
        yield f"    def __init__{_signature(kind)}: ..."
    for member in _member_names(kind):
        value = getattr(kind, member, None)
        if isinstance(value, enum.Enum):
            yield f"    {member} = {value.value!r}"
        elif callable(value) and inspect.isroutine(inspect.unwrap(value)):
            yield f"    def {member}{_signature(value)}: ..."
        else:
            yield f"    {member}: ..."
    yield "    pass"


def _module(name):
    module = importlib.import_module(name)
    for member in sorted(module.__all__):
        value = getattr(module, member)
        if inspect.isclass(value):
            yield from _class(member, value)
        elif callable(value):
            yield f"def {member}{_signature(value)}: ..."
        else:
            yield f"{member}: ..."


@functools.cache
def _results():
    """The classes that have no public name, by the calls that return them."""
    visits = js.fit(fits.VISITS, cohorts.visits(), error=fits.TEST)
    test = js.score_test(fits.C, cohorts.cohort(), error=fits.PREDICTIVE)
    return {"fit_of_visits": type(visits), "score_test": type(test)}


def list_names():
    """A stub with a class for each public module."""
    parts = {name.replace(".", "_"): _module(name) for name in MODULES}
    parts["result"] = [
        line for name, kind in _results().items() for line in _class(name, kind, is_named=False)
    ]
    return "".join(
        f"class {name}:\n" + "".join(f"    {line}\n" for line in lines)
        for name, lines in parts.items()
    )


def list_flags():
    """A line for each command, for each of its arguments and for each spelling of a flag."""
    program = typer.main.get_command(_cli.app)
    lines = []
    for name, command in {"": program, **program.commands}.items():
        start = f"jaxsurv {name}".strip()
        required = [parameter.name for parameter in command.params if parameter.required]
        lines.append(f"{start} requires {len(required)} arguments")
        arguments = [
            parameter for parameter in command.params if parameter.param_type_name == "argument"
        ]
        for parameter in command.params:
            if parameter in arguments:
                spellings, takes = [f"argument {arguments.index(parameter) + 1}"], parameter.name
            else:
                spellings = [*parameter.opts, *parameter.secondary_opts]
                takes = (
                    "switch" if parameter.is_flag else "values" if parameter.multiple else "value"
                )
            lines += [
                f"{start} {spelling}: {takes}, default {parameter.default!r}"
                for spelling in spellings
            ]
    return "".join(f"{line}\n" for line in lines)


def broken_names(released, present):
    old, new = (griffe.visit("public", NAMES, stub) for stub in (released, present))
    return [
        f"{change.obj.path.removeprefix('public.')}: {change.kind.value}: {_name(change.old_value)}"
        for change in griffe.find_breaking_changes(old, new)
    ]


def _name(value):
    return getattr(value, "name", value)


def broken_flags(released, present):
    kept = set(present.splitlines())
    return [f"No longer so: {line}" for line in released.splitlines() if line not in kept]


def main(arguments):
    if arguments == ["--record"]:
        print(f"Recording from {js.__file__}")
        NAMES.write_text(list_names())
        FLAGS.write_text(list_flags())
    elif arguments:
        sys.exit(__doc__)
    elif broken := [
        *broken_names(NAMES.read_text(), list_names()),
        *broken_flags(FLAGS.read_text(), list_flags()),
    ]:
        sys.exit("\n".join(broken))


if __name__ == "__main__":
    main(sys.argv[1:])
