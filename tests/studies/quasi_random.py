"""Cohorts from Sobol's sequence. One of them shows a bias as well as dozens of random ones do."""

import math

from scipy import stats


class QuasiRandom:
    """The methods of NumPy's generator that the designs use. Each call takes the next dimension."""

    def __init__(self, size):
        points = stats.qmc.Sobol(8, seed=0).random_base2(math.ceil(math.log2(size)))
        self._dimensions = iter(points[:size].T)

    def random(self, size=None):
        return next(self._dimensions)

    def standard_normal(self, size):
        return stats.norm.ppf(self.random())

    def exponential(self, size):
        return stats.expon.ppf(self.random())

    def standard_t(self, freedom, size):
        return stats.t.ppf(self.random(), freedom)

    def gamma(self, shape, scale, size):
        return stats.gamma.ppf(self.random(), shape, scale=scale)

    def laplace(self, centre, scale, size=None):
        return stats.laplace.ppf(self.random(), centre, scale)

    def beta(self, a, b):
        return stats.beta.ppf(self.random(), a, b)
