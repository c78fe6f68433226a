"""A simulated registry, and the variations on it that the benchmarks fit."""

import numpy as np
import pandas as pd

SENSITIVITY, SPECIFICITY = 0.8, 0.9


def covariate_names(count: int) -> list[str]:
    return [f"x{index}" for index in range(count)]


def registry(rows: int, covariates: int = 10, whole_days: bool = True) -> pd.DataFrame:
    """Ten years of follow-up. x0 is binary and misread; 1% know its true value."""
    random = np.random.default_rng(0)
    design = random.normal(size=(rows, covariates))
    design[:, 0] = true = design[:, 0] > 0.5
    # Scaled so that the spread of risks, and so the difficulty, does not grow with the width.
    coefficients = np.linspace(0.5, -0.3, covariates) * np.sqrt(10 / covariates)
    death = random.exponential(2000 * np.exp(-design @ coefficients))
    censoring = random.integers(1, 3651, rows) if whole_days else random.uniform(0, 3650, rows)
    death = np.ceil(death) if whole_days else death
    design[:, 0] = random.random(rows) < np.where(true, SENSITIVITY, 1 - SPECIFICITY)
    return pd.DataFrame(design, columns=covariate_names(covariates)).assign(
        days=np.minimum(death, censoring),
        died=death <= censoring,
        true=np.where(random.random(rows) < 0.01, true, np.nan),
    )


def with_strata(table: pd.DataFrame, strata: int) -> pd.DataFrame:
    return table.assign(site=np.random.default_rng(1).integers(strata, size=len(table)))


def with_start(table: pd.DataFrame) -> pd.DataFrame:
    """Rows (start, days] that open over five years. The hazard is constant, so the model holds."""
    start = np.random.default_rng(2).integers(1826, size=len(table)).astype(float)
    return table.assign(start=start, days=start + table.days)
