"""The cases of the Cox benchmark."""

from dataclasses import dataclass

import pandas as pd

from bench.registry import covariate_names, registry, with_start, with_strata


@dataclass(frozen=True)
class Case:
    """A table and the model to fit to it, always with Efron's rule for ties."""

    rows: int
    covariates: int = 10
    whole_days: bool = True
    strata: int = 0
    start_stop: bool = False
    robust: bool = False
    correction: str | None = None

    @property
    def names(self) -> list[str]:
        return covariate_names(self.covariates)

    @property
    def formula(self) -> str:
        terms = [*self.names, *["strata(site)"] * bool(self.strata)]
        return f"Surv({'start, ' * self.start_stop}days, died) ~ {' + '.join(terms)}"

    @property
    def design_bytes(self) -> int:
        return 8 * self.rows * self.covariates

    def table(self) -> pd.DataFrame:
        """Only the columns that the model uses."""
        table = registry(self.rows, self.covariates, self.whole_days)
        table = table if self.correction == "internal validation" else table.drop(columns="true")
        table = with_strata(table, self.strata) if self.strata else table
        return with_start(table) if self.start_stop else table

    def __str__(self) -> str:
        parts = [f"n = {self.rows:,}", f"p = {self.covariates}"]
        parts += ["whole days" if self.whole_days else "untied times"]
        parts += [f"{self.strata:,} strata"] * bool(self.strata)
        parts += ["(start, stop] rows"] * self.start_stop + ["robust variance"] * self.robust
        return ", ".join(parts)


CASES = {
    "days": Case(1_000_000),
    "untied": Case(200_000, whole_days=False),
    "wide": Case(100_000, covariates=100),
    "strata": Case(200_000, strata=1_000),
    "start-stop": Case(200_000, start_stop=True),
    "robust": Case(200_000, robust=True),
    "small": Case(1_000),
    "corrected": Case(1_000_000),
    "growth": Case(10_000_000),
}
