"""What the best possible check could do, in the designs whose faults 2,000 subjects often hide.

    python -m tests.studies.power

The expected likelihood-ratio statistic between the true law and the nearest sound one is d². By
Neyman and Pearson's lemma, no test with 5% of false alarms has more power than Phi(d - 1.645),
even if it knows the fault and its direction. The approximations are those of large samples.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtri
from scipy.stats import norm

import jaxsurv as js
from tests.studies import designs_misclassified
from tests.studies.standing import DESIGNS

SIZE, LARGE = 2_000, 200_000
#: Changes to each design's description of its test that make it true.
TRUE_TESTS = {
    "ill at entry by the same risk factors": {"entry_covariates": True},
    "undeclared illness at entry": {"negative_predictive": 0.92},
}


def gain_from_rates_by_outcome(data):
    """In expected log-likelihood, for each subject. A fifth are validated."""
    event, time, z = data[["event", "time", "z"]].to_numpy(float).T
    features = np.array([np.ones(len(z)), event, z, (time / time.max()) ** 1.3])

    def joint(slopes, sensitivity, specificity):
        """(2, 2, n) of the recorded and the true level."""
        chance = expit(slopes @ features)
        positive = np.array([(1 - chance) * (1 - specificity), chance * sensitivity])
        return np.array([np.array([1 - chance, chance]) - positive, positive])

    true = data["true"].to_numpy()
    slopes = minimize(
        lambda b: np.mean(np.logaddexp(0, b @ features) - true * (b @ features)), np.zeros(4)
    ).x
    law = joint(slopes, *designs_misclassified.by_event(data))

    def divergence(params):
        sound = joint(params[:4], *expit(params[4:]))
        pairs = (law, sound), (law.sum(axis=1), sound.sum(axis=1))
        return np.dot([0.2, 0.8], [np.sum(p * np.log(p / q)) for p, q in pairs]) / len(z)

    return minimize(divergence, np.append(slopes, [1.4, 2.2]), tol=1e-6).fun


def main():
    warnings.simplefilter("ignore", js.FitWarning)
    print("| Design | Bias if unseen | d | Most power | Least bias |\n|---|---|---|---|---|")
    for name in ("rates by outcome", *TRUE_TESTS):
        design, random = DESIGNS[name], np.random.default_rng(0)
        data, error = design.simulate(random, LARGE)
        method = "likelihood" if name in TRUE_TESTS else "corrected-score"
        usual = js.fit(design.formula, data, error=error, method=method)
        if name in TRUE_TESTS:
            true = replace(error, **TRUE_TESTS[name])
            right = js.fit(design.formula, data, error=true, method=method)
            gain = (right.loglik - usual.loglik) / LARGE
        else:
            gain = gain_from_rates_by_outcome(designs_misclassified.cohort(random, 20_000, 0.1))
        bias, distance = usual.coef[design.term] / design.truth - 1, np.sqrt(2 * SIZE * gain)
        short = ndtri(0.95) - distance
        # The mean of the usual less the right estimate, over the cohorts in which the test passes.
        left = bias * (norm.cdf(short) - norm.pdf(short) / distance)
        least = f"{left:+.0%}" if design.kind == "faulty" else "No remedy"
        print(f"| {name} | {bias:+.0%} | {distance:.1f} | {norm.sf(short):.0%} | {least} |")


if __name__ == "__main__":
    main()
