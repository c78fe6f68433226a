"""For each fault of a mismeasured covariate: the advice, and what the default may fit instead."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv._engine.checks import Alternative
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.measurements import Measurements

Remedy = tuple[str, tuple[Alternative, ...]]

_MOST_STRATA = 12  # the likelihood has a smooth baseline for each
_FEWEST_TIMES = 20  # of events, for it to take them as continuous
_SEVERE = 0.1  # a loss by depletion at which the corrected score is much noisier than it
_SECOND_REFERENCE: Remedy = (
    "That counts the reference's noise as true variation, so it may be less. A second reference "
    "reading in some rows would show how much, and open methods that do not assume this.",
    (),
)


@dataclass(frozen=True)
class Remedies:
    """Those of a fit by `method`. Only methods that suit the study are offered."""

    measurements: Measurements
    method: str
    settings: Settings

    @property
    def is_flexible(self) -> bool:
        """Whether the fit has a flexible distribution. The likelihood needs one for zeros."""
        needs_one = self.method == "likelihood" and self.measurements.has_zero.any()
        return bool(self.measurements.is_flexible or needs_one)

    @property
    def has_size_by_outcome(self) -> bool:
        return self.method == "likelihood" and self.is_flexible

    def for_shape(self, error: Mismeasured) -> Remedy:
        free = self._offer(["corrected-score"]) if self.method != "likelihood" else ()
        flexible = self._flexible(["likelihood", "induced"], error, flexible=True)
        advice = ["Use method='corrected-score', which assumes no distribution"] * bool(free)
        advice += ["give flexible=True"] * (len(self.measurements.names) == 1)
        text = ", or ".join(advice) or "Transform the column so that it is nearer to normal"
        return f"{text[0].upper()}{text[1:]}.", (*free, *flexible)

    def for_size(self, error: Mismeasured, is_proportional: bool) -> Remedy:
        methods = ["likelihood", "induced"]
        if is_proportional:
            return "Give relative=True.", self._offer(methods, error, relative=True)
        if error.validation is not None or len(self.measurements.names) > 1:
            advice = "Transform the column so that it has one size, or state an sd for each row."
            return advice, ()
        return "Give heteroscedastic=True.", self._offer(methods, error, heteroscedastic=True)

    def for_distribution(self, error: Mismeasured, has_outliers: bool) -> Remedy:
        advice = "Look for readings that are plain mistakes, or"
        if has_outliers and error._is_estimated_in_cohort:
            alternatives = self._flexible(["likelihood", "induced"], error, heteroscedastic=True)
            if alternatives:
                return f"{advice} give heteroscedastic=True, which allows for some.", alternatives
        return f"{advice} describe the error on a scale on which it is normal.", ()

    def for_berkson(self, error: Mismeasured, is_proportional: bool) -> Remedy:
        if not is_proportional:
            return "State an sd for each row.", ()
        return "Give relative=True.", self._offer(["induced", "likelihood"], error, relative=True)

    def for_shift_by_outcome(self, error: Mismeasured) -> Remedy:
        methods = ["calibration", "corrected-score", "induced", "likelihood"]
        return "Give differential=True.", self._offer(methods, error, differential=True)

    def for_size_by_outcome(self, error: Mismeasured) -> Remedy:
        if len(self.measurements.names) > 1:
            return "No method allows for that in several columns.", ()
        alternatives = self._offer(["likelihood"], error, differential=True, flexible=True)
        return "Use method='likelihood', with differential=True and flexible=True.", alternatives

    def for_mean_risk(self) -> Remedy:
        if self.measurements.errors[0]._has_one_reference:
            return _SECOND_REFERENCE
        methods = ["corrected-score", "induced", "likelihood"]
        if self.measurements.design.scale.logged.any():  # the mean risk may be infinite
            methods = ["corrected-score", "likelihood", "induced"]
        return "Use method='induced' or 'likelihood'.", self._offer(methods)

    def for_depletion(self, loss: float) -> Remedy:
        if self.measurements.errors[0]._has_one_reference:
            return _SECOND_REFERENCE
        if self.measurements.is_berkson:
            advice = (
                "Use method='likelihood', which does not assume this, or censor follow-up earlier."
            )
            return advice, self._offer(["likelihood"])
        methods = ["corrected-score", "likelihood"][:: -1 if loss > _SEVERE else 1]
        alternatives = self._offer([*methods, "risk-set-calibration"])
        names = " or ".join(repr(each.method) for each in alternatives)
        return f"Use a method that does not assume this: {names}.", alternatives

    def _flexible(
        self, methods: Sequence[str], error: Mismeasured, **changes: Any
    ) -> tuple[Alternative, ...]:
        return self._offer(methods, error, **changes) if len(self.measurements.names) == 1 else ()

    def _offer(
        self, methods: Sequence[str], error: Mismeasured | None = None, **changes: Any
    ) -> tuple[Alternative, ...]:
        changed = () if error is None else ((error, changes),)
        return tuple(
            Alternative(method, changed) for method in methods if method not in self._unsuited
        )

    @cached_property
    def _unsuited(self) -> set[str]:
        measurements, study = self.measurements, self.measurements.design.study
        is_linear = measurements.design.is_linear and self.settings.relative_risk == "exp"
        times = np.count_nonzero(np.bincount(study.survival.stop_rank[study.survival.event]))
        is_smooth = len(study.strata_labels) <= _MOST_STRATA and times >= _FEWEST_TIMES
        suits = {
            "corrected-score": is_linear
            and not (measurements.is_berkson or measurements.is_flexible),
            "likelihood": is_smooth or self.method == "likelihood",
        }
        return {method for method, is_suited in suits.items() if not is_suited}
