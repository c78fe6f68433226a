"""The joint hazards of the fits of every cause, made on demand."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from jaxsurv._engine.covariance import Influences
from jaxsurv._engine.partial_likelihood.joint_hazards import (
    FittedSteps,
    JointHazards,
    joint_hazards,
)
from jaxsurv._engine.solving import influences_of
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel

# The baselines of the others hold only while few have died of any cause.
_METHODS = ("naive", "corrected-score")


class FittedHazards:
    """Index it by stratum."""

    def __init__(self, fits: Sequence[FittedModel]) -> None:
        self._fits, self._made = fits, dict[int, JointHazards]()

    def __getitem__(self, stratum: int) -> JointHazards:
        if stratum not in self._made:
            with self._fits[0]._on_device("predicting"):
                self._made[stratum] = joint_hazards(*self._parts, stratum)
        return self._made[stratum]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_parts"}

    @cached_property
    def _parts(self) -> tuple[list[FittedSteps], list[Influences]]:
        steps, influences = [], []
        for fit in self._fits:
            estimation, source = fit._with_data("absolute risks")
            ties, baseline = source.settings.ties, source.settings.baseline
            obstacles = {
                "tt(...)": source.study.formula.has_time_terms,
                f"method={fit.method!r}; use 'corrected-score'": fit.method not in _METHODS,
                f"ties={ties!r}": ties not in ("efron", "breslow"),
                "ties='efron-counts' and weights": len(source.study.table) != fit.n,
                f"baseline={baseline!r}": baseline not in (None, "efron", "breslow"),
            }
            for obstacle in filter(obstacles.get, obstacles):
                raise DataError(f"There are no absolute risks to give or save with {obstacle}.")
            assert estimation.partial_fit is not None
            assert estimation.solved is not None
            fitted = estimation.partial_fit()
            steps.append(FittedSteps.of(fitted.with_ties(baseline) if baseline else fitted))
            influences.append(influences_of(estimation.solved))
        return steps, influences
