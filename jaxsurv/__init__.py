"""Proportional hazards models for survival data measured with error."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxsurv import core as core
    from jaxsurv import scenarios as scenarios
    from jaxsurv._analysis.curves import Curves as Curves
    from jaxsurv._analysis.curves import kaplan_meier as kaplan_meier
    from jaxsurv._analysis.curves import nelson_aalen as nelson_aalen
    from jaxsurv._analysis.log_rank import LogRankTest as LogRankTest
    from jaxsurv._analysis.log_rank import log_rank_test as log_rank_test
    from jaxsurv._bias.results import BiasDraws as BiasDraws
    from jaxsurv._bias.results import BiasGrid as BiasGrid
    from jaxsurv._descriptions import Estimate as Estimate
    from jaxsurv._exceptions import DataError as DataError
    from jaxsurv._exceptions import FitWarning as FitWarning
    from jaxsurv._fitting.entry import fit as fit
    from jaxsurv._fitting.settings import Bootstrap as Bootstrap
    from jaxsurv._input.files import read as read
    from jaxsurv._input.splitting import split_follow_up as split_follow_up
    from jaxsurv._misclassified.description import Misclassified as Misclassified
    from jaxsurv._misclassified.methods import Hybrid as Hybrid
    from jaxsurv._misclassified.methods import WeightedKM as WeightedKM
    from jaxsurv._mismeasured.description import Mismeasured as Mismeasured
    from jaxsurv._mismeasured.score_test import score_test as score_test
    from jaxsurv._results.fit import Fit as Fit
    from jaxsurv._saving.fits import load as load
    from jaxsurv._simex.method import Simex as Simex
    from jaxsurv._sweeps.entry import simulate as simulate
    from jaxsurv._sweeps.entry import sweep as sweep
    from jaxsurv._sweeps.results import Sweep as Sweep
    from jaxsurv._sweeps.sample_size import SampleSize as SampleSize
    from jaxsurv._sweeps.sample_size import sample_size as sample_size
    from jaxsurv._times.description import TimeNoise as TimeNoise
    from jaxsurv._times.description import TimeWindow as TimeWindow
    from jaxsurv._visits.description import ImperfectTest as ImperfectTest

# JAX and pandas take a second to import, so each name is loaded when it is first used.
_HOMES = {
    "BiasDraws": "_bias.results",
    "BiasGrid": "_bias.results",
    "Bootstrap": "_fitting.settings",
    "Curves": "_analysis.curves",
    "DataError": "_exceptions",
    "Estimate": "_descriptions",
    "Fit": "_results.fit",
    "FitWarning": "_exceptions",
    "Hybrid": "_misclassified.methods",
    "ImperfectTest": "_visits.description",
    "LogRankTest": "_analysis.log_rank",
    "Misclassified": "_misclassified.description",
    "Mismeasured": "_mismeasured.description",
    "SampleSize": "_sweeps.sample_size",
    "Simex": "_simex.method",
    "Sweep": "_sweeps.results",
    "TimeNoise": "_times.description",
    "TimeWindow": "_times.description",
    "WeightedKM": "_misclassified.methods",
    "fit": "_fitting.entry",
    "kaplan_meier": "_analysis.curves",
    "load": "_saving.fits",
    "log_rank_test": "_analysis.log_rank",
    "nelson_aalen": "_analysis.curves",
    "read": "_input.files",
    "sample_size": "_sweeps.sample_size",
    "score_test": "_mismeasured.score_test",
    "simulate": "_sweeps.entry",
    "split_follow_up": "_input.splitting",
    "sweep": "_sweeps.entry",
}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "core", "scenarios", "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("core", "scenarios"):
            return importlib.import_module(f"jaxsurv.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")
        return getattr(importlib.import_module(f"jaxsurv.{_HOMES[name]}"), name)
