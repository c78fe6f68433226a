"""Proportional hazards models for survival data measured with error."""

import importlib
from typing import TYPE_CHECKING

from jaxsurv._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsurv import core as core
    from jaxsurv import extend as extend
    from jaxsurv import scenarios as scenarios
    from jaxsurv._data.files.reading import read as read
    from jaxsurv._data.splitting import split_follow_up as split_follow_up
    from jaxsurv._engine.estimates import Estimate as Estimate
    from jaxsurv._engine.settings import Bootstrap as Bootstrap
    from jaxsurv._errors.causes.description import MisclassifiedCause as MisclassifiedCause
    from jaxsurv._errors.false_events.description import FalseEvents as FalseEvents
    from jaxsurv._errors.imperfect_test.description import ImperfectTest as ImperfectTest
    from jaxsurv._errors.incomplete.description import Incomplete as Incomplete
    from jaxsurv._errors.misclassified.description import Misclassified as Misclassified
    from jaxsurv._errors.mismeasured.description import Mismeasured as Mismeasured
    from jaxsurv._errors.times.description import TimeNoise as TimeNoise
    from jaxsurv._errors.times.description import TimeWindow as TimeWindow
    from jaxsurv._errors.validated.description import Validated as Validated
    from jaxsurv._estimators.hybrid import Hybrid as Hybrid
    from jaxsurv._estimators.simex.method import Simex as Simex
    from jaxsurv._estimators.weighted_km.method import WeightedKM as WeightedKM
    from jaxsurv._exceptions import DataError as DataError
    from jaxsurv._exceptions import FitWarning as FitWarning
    from jaxsurv._fit import fit as fit
    from jaxsurv._fit_causes import fit_causes as fit_causes
    from jaxsurv._load import load as load
    from jaxsurv._nonparametric.curves import Curves as Curves
    from jaxsurv._nonparametric.curves import kaplan_meier as kaplan_meier
    from jaxsurv._nonparametric.curves import nelson_aalen as nelson_aalen
    from jaxsurv._nonparametric.incidence import cumulative_incidence as cumulative_incidence
    from jaxsurv._nonparametric.incidence_curves import Incidence as Incidence
    from jaxsurv._nonparametric.log_rank import LogRankTest as LogRankTest
    from jaxsurv._nonparametric.log_rank import log_rank_test as log_rank_test
    from jaxsurv._results.bias.results import BiasDraws as BiasDraws
    from jaxsurv._results.bias.results import BiasGrid as BiasGrid
    from jaxsurv._results.causes.fits import CauseFits as CauseFits
    from jaxsurv._results.fit import Fit as Fit
    from jaxsurv._sampling.case_cohort import CaseCohort as CaseCohort
    from jaxsurv._score_test import score_test as score_test
    from jaxsurv._simulation.sweeps.results import Sweep as Sweep
    from jaxsurv._simulation.sweeps.running import simulate as simulate
    from jaxsurv._simulation.sweeps.running import sweep as sweep
    from jaxsurv._simulation.sweeps.sample_size import SampleSize as SampleSize
    from jaxsurv._simulation.sweeps.sample_size import sample_size as sample_size

# JAX and pandas take a second to import, so each name is loaded when it is first used.
_HOMES = {
    "BiasDraws": "_results.bias.results",
    "BiasGrid": "_results.bias.results",
    "Bootstrap": "_engine.settings",
    "CaseCohort": "_sampling.case_cohort",
    "CauseFits": "_results.causes.fits",
    "Curves": "_nonparametric.curves",
    "DataError": "_exceptions",
    "Estimate": "_engine.estimates",
    "FalseEvents": "_errors.false_events.description",
    "Fit": "_results.fit",
    "FitWarning": "_exceptions",
    "Hybrid": "_estimators.hybrid",
    "ImperfectTest": "_errors.imperfect_test.description",
    "Incidence": "_nonparametric.incidence_curves",
    "Incomplete": "_errors.incomplete.description",
    "LogRankTest": "_nonparametric.log_rank",
    "Misclassified": "_errors.misclassified.description",
    "MisclassifiedCause": "_errors.causes.description",
    "Mismeasured": "_errors.mismeasured.description",
    "SampleSize": "_simulation.sweeps.sample_size",
    "Simex": "_estimators.simex.method",
    "Sweep": "_simulation.sweeps.results",
    "TimeNoise": "_errors.times.description",
    "TimeWindow": "_errors.times.description",
    "Validated": "_errors.validated.description",
    "WeightedKM": "_estimators.weighted_km.method",
    "cumulative_incidence": "_nonparametric.incidence",
    "fit": "_fit",
    "fit_causes": "_fit_causes",
    "kaplan_meier": "_nonparametric.curves",
    "load": "_load",
    "log_rank_test": "_nonparametric.log_rank",
    "nelson_aalen": "_nonparametric.curves",
    "read": "_data.files.reading",
    "sample_size": "_simulation.sweeps.sample_size",
    "score_test": "_score_test",
    "simulate": "_simulation.sweeps.running",
    "split_follow_up": "_data.splitting",
    "sweep": "_simulation.sweeps.running",
}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "core", "extend", "scenarios", "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("core", "extend", "scenarios"):
            return importlib.import_module(f"jaxsurv.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")
        return getattr(importlib.import_module(f"jaxsurv.{_HOMES[name]}"), name)
