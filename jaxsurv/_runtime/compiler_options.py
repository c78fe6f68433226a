"""Choose how hard XLA works on a program. The choice follows from the program alone."""

import math
from typing import Any, NamedTuple

import jax

# YNNPACK's reductions are several times slower over short last axes.
_ALWAYS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA's older CPU code generator takes about 60% of the time; its scatters are slower.
_USUAL = _ALWAYS | {"xla_cpu_use_fusion_emitters": False}
# A third of the time to compile, and two or three times as long to run.
_UNOPTIMISED = _USUAL | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,  # one piece is quicker to link and to load
}
# Where every core has a part to itself, a program that shares out its own work only waits.
_FOR_PARTS = _ALWAYS | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# A long sum in stages is several kernels to compile. Only a line search needs its last digits.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# Optimising costs about the same for each operation, and repays by the numbers that each computes.
_LITTLE_WORK = 2**14
_USUAL_STEPS = 10  # of a search, or of a loop whose length is not known

_unknown: set[str] = set()  # the options that this XLA has refused


class Use(NamedTuple):
    """How a program is called; see `compiled`."""

    for_parts: bool
    is_long: bool
    runs_once: bool


def compile_traced(traced: jax.stages.Traced, use: Use) -> jax.stages.Compiled:
    """Compile with those of the fitting options that this version of XLA knows."""
    options = _FOR_PARTS
    if not use.for_parts:
        options = _UNOPTIMISED if does_little_work(traced, use.runs_once) else _USUAL
    if use.runs_once:
        options = options | _PLAIN_SUMS
    if use.is_long:  # the newer generator would take up to three times as long over it
        options = options | _USUAL
    options = {name: value for name, value in options.items() if name not in _unknown}
    lowered = traced.lower()
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        if known == options:
            raise
    _unknown.update(options.keys() - known.keys())
    return lowered.compile(known)


def does_little_work(traced: jax.stages.Traced, runs_once: bool = False) -> bool:
    """Whether the mean operation computes few numbers in one call, counting the steps of loops."""
    try:
        operations, numbers = _count(traced.jaxpr)
    except (AttributeError, TypeError):  # a JAX whose programs have another form
        return False
    return numbers <= _LITTLE_WORK * operations * (_USUAL_STEPS if runs_once else 1)


def _count(jaxpr: Any) -> tuple[int, int]:
    operations = numbers = 0
    for equation in jaxpr.eqns:
        bodies = [
            body
            for value in equation.params.values()
            for body in (value if isinstance(value, tuple) else [value])
            if hasattr(body, "eqns")
        ]
        is_while = equation.primitive.name == "while"
        steps = _USUAL_STEPS if is_while else equation.params.get("length", 1)
        for inner_operations, inner_numbers in map(_count, bodies):
            operations += inner_operations
            numbers += steps * inner_numbers
        operations += 1
        numbers += sum(math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
    return operations, numbers


def _is_known(name: str, value: Any) -> bool:
    """Asked only once XLA has refused a program, since asking is a compilation too."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
