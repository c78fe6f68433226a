"""The design as a function of the true values, at each true level."""

import dataclasses
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates, prepare_covariates
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.mismeasured.expansion import TrueDesign
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._errors.mismeasured.quadrature import Grid, lay_grid
from jaxsurv._runtime.memory import require_memory
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._normal_risks import Normals


@dataclass(frozen=True)
class Designs:
    """A `TrueDesign` for each of L true levels; one if nothing is misclassified.

    Attributes:
        uncertain: the q columns that depend on a true value or on the level.
        pattern: (n,) each row's readings of the level.
    """

    study: Study
    by_level: tuple[TrueDesign, ...]
    uncertain: list[int]
    pattern: np.ndarray | None

    @classmethod
    def of(cls, measurements: Measurements, classification: Classification | None) -> "Designs":
        design = measurements.design
        study = design.study
        if classification is None:
            return cls(study, (design,), design.uncertain, None)
        recorded = (
            np.hstack([reading.recorded for reading in measurements.readings]) - design.scale.origin
        )
        by_level = tuple(
            TrueDesign.of(
                _at_level(study, classification, level),
                design.scale,
                recorded,
                measurements.normals,
            )
            for level in range(classification.levels.size)
        )
        uncertain = sorted({*design.uncertain, *classification.uncertain})
        return cls(study, by_level, uncertain, classification.pattern)

    @property
    def is_polynomial(self) -> bool:
        return all(design.polynomial is not None for design in self.by_level)

    def as_polynomials(self, settings: Settings) -> Covariates:
        """Rows whose candidates are (L, M, q) coefficients."""
        polynomials = [
            design.polynomial for design in self.by_level if design.polynomial is not None
        ]
        terms = max(part.shape[1] for part in polynomials)
        covariates = self._rows(settings)
        shape = len(self.study.table), len(self.by_level), terms, len(self.uncertain)
        require_memory(
            16 * float(np.prod(shape)),  # as made, and again padded
            "The formula at every possible true level and value in each row",
            "Merge levels, or use fewer interactions with the error-prone columns.",
        )
        candidates = np.zeros(shape)
        for level, (design, polynomial) in enumerate(zip(self.by_level, polynomials, strict=True)):
            candidates[:, level, 0] = design.study.matrix[:, self.uncertain]
            candidates[:, level, : polynomial.shape[1]][..., self._places(design)] = polynomial
        candidates[:, :, 0] -= covariates.centre[self.uncertain]
        return _with_candidates(covariates, candidates)

    def on_grids(
        self, settings: Settings, fitted: list[Normals], *, coarse: bool = False
    ) -> tuple[Covariates, list[Grid]]:
        """Rows whose candidates are (L, grids, K, q), and a grid for each of the `fitted`."""
        rows, grids, tables = np.arange(len(self.study.table)), [], []
        for normals in fitted:
            laid = [lay_grid(design, normals, rows, coarse=coarse) for design in self.by_level]
            log_weights = np.min([grid.log_weights for grid, _ in laid], axis=0)
            grids.append(laid[0][0]._replace(log_weights=log_weights))
            tables.append([columns for _, columns in laid])
        return self.at_nodes(settings, tables), grids

    def at_nodes(self, settings: Settings, tables: list[list[np.ndarray]]) -> Covariates:
        """Rows whose candidates are (L, grids, K, q), from each grid's columns at each level."""
        covariates, (rows, nodes, _) = self._rows(settings), tables[0][0].shape
        candidates = np.empty((rows, len(self.by_level), len(tables), nodes, len(self.uncertain)))
        for level, design in enumerate(self.by_level):
            candidates[:, level] = design.study.matrix[:, None, None, self.uncertain]
            for grid, by_level in enumerate(tables):
                candidates[:, level, grid][..., self._places(design)] = by_level[level]
        candidates -= covariates.centre[self.uncertain]
        return _with_candidates(covariates, candidates)

    def _rows(self, settings: Settings) -> Covariates:
        return prepare_covariates(
            self.study, settings.relative_risk, uncertain=self.uncertain, pattern=self.pattern
        )

    def _places(self, design: TrueDesign) -> list[int]:
        return [self.uncertain.index(column) for column in design.uncertain]


def _with_candidates(covariates: Covariates, candidates: np.ndarray) -> Covariates:
    padded = jax.device_put(pad_with_first(candidates, padded_length(len(candidates))))
    return dataclasses.replace(covariates, rows=covariates.rows._replace(candidates=padded))


def _at_level(study: Study, classification: Classification, level: int) -> Study:
    """The study as it would be if everyone had this level."""
    table, matrix = study.table.copy(deep=False), study.matrix.copy()
    levels = classification.levels
    for name, value in zip(levels.columns, levels.combinations[level], strict=True):
        table[name] = pd.Series(value, table.index, table[name].dtype)
    matrix[:, classification.uncertain] = classification.candidates[:, level]
    return dataclasses.replace(study, table=table, matrix=matrix)
