"""Check what an `ImperfectTest` says of the test's rates and of illness at entry."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsurv._engine.checks import EVIDENCE, SUSPICION, Alternative, Check, Coefficients, Untestable
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.imperfect_test.description import ImperfectTest
from jaxsurv._estimators.visit_likelihood.score_tests import Result
from jaxsurv._estimators.visit_likelihood.scores import SENSITIVITY, SPECIFICITY, Fitted, Scores
from jaxsurv.core._visits_search import CERTAIN

_KINDS = (SENSITIVITY, SPECIFICITY)
_ERRORS = {SENSITIVITY: "false negatives", SPECIFICITY: "false positives"}
_FEWEST = 20  # errors, or subjects with further tests or a true status, from which to judge
_MOST_LEVELS = 10  # of a covariate by which the default estimates rates

Found = Iterator[Check | Untestable]


def check_test(
    test: ImperfectTest, fitted: Fitted, coefficients: Coefficients, scores: Scores | None = None
) -> list[Check | Untestable]:
    """Each check allows for the faults of those before it, so the most direct come first."""
    checks = _Checks(test, fitted, scores or Scores(fitted))
    shown = checks.shown
    found = [*checks.rates(shown), *checks.covariates(), *checks.persistence()]
    found += [*checks.entry(coefficients.coef), *checks.entry_level()]
    # Without direct evidence, only a hazard that has reached one tells against the sensitivity.
    at_end = bool((fitted.roots == CERTAIN).any())
    hidden = [kind for kind in _KINDS if kind not in shown]
    return [*found, *checks.rates_by_shape(hidden, at_end)]


class _Checks:
    def __init__(self, test: ImperfectTest, fitted: Fitted, scores: Scores) -> None:
        self.test, self.fitted, self.scores = test, fitted, scores
        self.tests = self.scores.tests()
        self.has_repeats = self._are_many(fitted.schedule.visits.follows_positive())
        self.validated = [kind for kind in _KINDS if self._are_many(self._validated(kind))]
        #: The rates on which the data bear directly, and not just through the model's form.
        self.shown = list(_KINDS) if self.has_repeats else self.validated
        self.erring = [kind for kind in _KINDS if self.scores.errs(kind)]
        #: The kinds of error of which enough are seen to look for a pattern.
        self.seen = [
            kind
            for kind in self.erring
            if kind in self.shown and self.scores.count_errors(kind) >= _FEWEST
        ]
        self.allows_illness = bool(np.any(fitted.rates.well_at_entry.values < 1))

    def rates(self, kinds: list[str], *, is_direct: bool = True) -> Found:
        stated = [(kind, source) for kind in kinds for source in self.scores.stated(kind)]
        if not stated:
            return
        kinds = list(dict.fromkeys(kind for kind, _ in stated))
        result = self.tests.test(self.scores.rate_levels(stated))
        if result is None or not (is_direct or result.p_value < EVIDENCE):
            yield Untestable(self._as_stated(kinds))
            return
        worst = int(np.abs(result.z).argmax())
        name, source = stated[worst]
        if source >= 0:
            name, level, *_ = self.fitted.rates.quantities[source]
            name += f" for {level!r}" * (level is not None)
        finding = f"the results suggest a {'lower' if result.z[worst] > 0 else 'higher'} {name}"
        remedy = (
            "Correct the rates, or estimate them from truth or with latent_class=True."
            if is_direct
            else "That rests on the form of the model, so check the terms as well as the rates. "
            "Run a bias analysis, or validate some results and give them as truth."
        )
        changes = self._estimating(kinds) if is_direct else {}
        yield self._check(self._as_stated(kinds), result, finding, remedy, changes)

    def rates_by_shape(self, kinds: list[str], with_sensitivity: bool) -> Found:
        """Too few or too many positives can contradict a rate, but others cannot confirm it."""
        tried = [kind for kind in kinds if kind == SPECIFICITY or with_sensitivity]
        checks = [item for item in self.rates(tried, is_direct=False) if isinstance(item, Check)]
        yield from checks
        left = [kind for kind in kinds if not (checks and kind in tried)]
        if left := [kind for kind in left if self.scores.stated(kind)]:
            yield Untestable(self._as_stated(left))

    def covariates(self) -> Found:
        def assumption(kinds: list[str]) -> str:
            errors = _ERRORS[kinds[0]] if len(kinds) == 1 else "test's errors"
            return f"the {errors} do not depend on the covariates{within}"

        within = " otherwise than described" * any(
            np.ndim(rate.values) > 0
            for rate in (*self.fitted.rates.sensitivity, self.fitted.rates.specificity)
        )
        if hidden := [kind for kind in self.erring if kind not in self.seen]:
            yield Untestable(assumption(hidden))
        kinds = self.seen
        if not kinds or (result := self.tests.test(self.scores.rates_by_covariates(kinds))) is None:
            return
        names, worst = self.fitted.study.design.names, int(np.abs(result.z).argmax())
        kind, column = kinds[worst // len(names)], worst % len(names)
        change = "rise" if result.z[worst] > 0 else "fall"
        group = self._grouping(column) if result.p_value < SUSPICION else None
        changes = self._estimating(kinds) if group else {}
        yield self._check(
            assumption(kinds),
            result,
            f"{_ERRORS[kind]} {change} with {names[column]!r}",
            "Give or estimate rates for groups of it with by, or give each test's in a column.",
            changes and changes | {"by": (*as_names(self.test.by), group)},
            SUSPICION,
        )

    def persistence(self) -> Found:
        assumption = "a subject's tests err independently"
        if not self.erring:
            return
        result = None
        if self.has_repeats and self.seen:
            # A cross-reaction passes for a failure that is hard to detect, and does more harm.
            cause = self.scores.cross_reaction() if SPECIFICITY in self.seen else None
            result = self.tests.test(self.scores.persistence(self.seen), cause=cause)
        if result is None:
            yield Untestable(assumption)
            return
        often = "more" if result.z[np.abs(result.z).argmax()] > 0 else "less"
        yield self._check(
            assumption,
            result,
            f"errors recur in the same subjects {often} often than that allows",
            "Wrong rates can look like this. If they are right, no model here holds: confirm "
            "results by a test of another kind, and give that as truth.",
        )

    def entry(self, coefficients: np.ndarray) -> Found:
        if self.fitted.solved.problem.objective.entry_slopes:  # type: ignore[attr-defined]
            return
        if self.allows_illness:
            assumption = "illness at entry does not depend on the covariates"
            if np.ndim(self.fitted.rates.well_at_entry.values):
                assumption += f", beyond {self.test.negative_predictive!r}"
            directions, changes = self.scores.entry_by_covariates(), {"entry_covariates": True}
            remedy = "Give entry_covariates=True, or each subject's negative_predictive."
        else:
            assumption = "nobody was ill at entry"
            directions, changes = self.scores.first_visit_by_covariates(), {}
            remedy = (
                "If some were ill, give negative_predictive with entry_covariates=True. If an "
                "effect changes with time, add a term such as x:visit."
            )
        # Illness at entry is likeliest to share the risk factors. If none was allowed for, only
        # its diluting them can show.
        likeliest = coefficients if self.allows_illness else -coefficients
        result = self.tests.test(directions, likeliest) if self._has_later_hazards() else None
        if result is None:
            yield Untestable(assumption)
            return
        worst = int(np.abs(result.z).argmax())
        finding = (
            f"the first visit's results {'rise' if result.z[worst] > 0 else 'fall'} with "
            f"{self.fitted.study.design.names[worst]!r} beyond what later ones lead it to expect"
        )
        yield self._check(assumption, result, finding, remedy, changes, SUSPICION)
        if not self.allows_illness:
            yield Untestable("the failures found at the first visit came after entry")

    def entry_level(self) -> Found:
        rates = self.fitted.rates
        if not self.allows_illness or rates.well_at_entry.source in rates.free:
            return
        assumption = "the share who were ill at entry is as stated"
        result = self.tests.test(self.scores.entry_level())
        schedule, truth = self.fitted.schedule, self.fitted.truth
        # Only a true status at entry tells that illness from a failure by the first visit.
        is_direct = truth is not None and self._are_many(
            (schedule.position == 0) & self.fitted.study.table[self.test.truth].notna().to_numpy()
        )
        if result is None or not (is_direct or result.p_value < EVIDENCE):
            yield Untestable(assumption)
            return
        more = result.z[0] > 0
        yield self._check(
            assumption,
            result,
            f"the results suggest {'more' if more else 'fewer'}",
            f"Try a {'lower' if more else 'higher'} negative_predictive, and check the rates.",
        )

    def _check(
        self,
        assumption: str,
        result: Result,
        finding: str,
        remedy: str,
        changes: Mapping[str, Any] | None = None,
        level: float = EVIDENCE,
    ) -> Check:
        alternatives = (Alternative("likelihood", ((self.test, changes),)),) if changes else ()
        statistic, p_value, bias, _ = result
        return Check(assumption, statistic, p_value, bias, finding, remedy, alternatives, level)

    def _as_stated(self, kinds: list[str]) -> str:
        rates = self.fitted.rates
        outside = {rates.quantities[source].name.split()[0] for source in rates.stated}
        verb = "is" if len(kinds) == 1 else "are"
        where = "as in the outside study" if outside >= {*kinds} else "as stated"
        return f"the test's {' and '.join(kinds)} {verb} {where}"

    def _estimating(self, kinds: list[str]) -> dict[str, Any]:
        """The arguments that estimate these rates. One estimate cannot stand in for a column."""
        test, rates = self.test, self.fitted.rates
        changes: dict[str, Any] = {}
        if SPECIFICITY in kinds and not isinstance(test.specificity, str):
            changes[SPECIFICITY] = None
        if SENSITIVITY in kinds and all(np.min(rate.source) >= 0 for rate in rates.sensitivity):
            if test.sensitivity_by_lag is None:
                changes[SENSITIVITY] = None
            elif SENSITIVITY in self.validated:  # results alone hardly tell a lag from a late onset
                changes["sensitivity_by_lag"] = (None,) * len(rates.sensitivity)
        if changes and not {*kinds} <= {*self.validated}:
            changes["latent_class"] = True
        return changes

    def _grouping(self, column: int) -> str | None:
        """A covariate with few levels that this design column reads, and that is not yet in by."""
        study = self.fitted.study
        for name in study.formula.covariate_columns:
            is_new = name not in as_names(self.test.by)
            reads = column in study.design.columns_reading([name])
            if is_new and reads and study.table[name].nunique() <= _MOST_LEVELS:
                return name
        return None

    def _validated(self, kind: str) -> np.ndarray:
        """The rows with a true status whose result could be this kind of error."""
        visits = self.fitted.schedule.visits
        if self.test.truth is None:
            return np.zeros(len(visits.tested), bool)
        known = self.fitted.study.table[self.test.truth].notna().to_numpy()
        return known & visits.tested & (visits.positive == (kind == SPECIFICITY))

    def _are_many(self, rows: np.ndarray) -> bool:
        """Whether these rows belong to enough subjects."""
        schedule, sampling = self.fitted.schedule, self.fitted.solved.sampling
        present = np.flatnonzero(np.bincount(schedule.visits.subject[rows]))
        count = np.asarray(sampling.weights)[present].sum() if sampling.counts else len(present)
        return bool(count >= _FEWEST)

    def _has_later_hazards(self) -> bool:
        roots = self.fitted.roots
        return bool((((roots > 0) & (roots < CERTAIN))[:, 1:]).any())
