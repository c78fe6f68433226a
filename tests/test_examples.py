"""The scripts in examples/ run, and show what they claim."""

import runpy

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_wilms_designs():
    assert run("wilms_designs")["fit"].converged


def test_a_neural_risk_finds_the_effect_only_under_the_corrected_loss():
    found = run("neural_risk")
    assert found["corrected"] == pytest.approx(1, abs=0.2)  # about three standard errors
    assert found["naive"] < 0.7
    assert np.corrcoef(found["by_age"], np.sin(1.5 * found["age"]))[0, 1] > 0.97


def test_a_new_error_model_gets_standard_errors_and_a_sweep():
    summary = run("new_error_model")["summary"].set_index("estimator")
    corrected = summary.loc["corrected"]
    assert (corrected["bias"].abs() < 0.01 + 3 * corrected["bias_mc_se"]).all()
    assert ((corrected["coverage"] - 0.95).abs() < 0.033).all()  # three Monte Carlo errors
    assert (summary.loc["naive", "bias"] < -0.1).all()


def test_a_reverse_only_relative_risk_gives_the_fit_of_a_plain_one():
    found = run("custom_vjp")
    plain = js.fit(
        found["formula"],
        found["wilms"],
        error=found["error"],
        relative_risk=lambda x, b: jnp.logaddexp(x @ b, 0.0),
    )
    assert_allclose(found["fit"].coef, plain.coef, rtol=1e-9)
    assert_allclose(found["fit"].cov, plain.cov, rtol=1e-8)
