"""Array primitives behind jaxsurv. Plain `lax`, so they run on a CPU or a GPU."""

from jaxsurv_kernels._layout import risk_sets
from jaxsurv_kernels._risk_sets import RiskSets

__all__ = ["RiskSets", "risk_sets"]
