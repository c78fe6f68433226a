"""A study that compiles in no time: the mean of normal values."""

import os
import time

import jax
import jax.numpy as jnp


def normal(key, n=25, mean=0.5, sd=1.0):
    return {"y": mean + sd * jax.random.normal(key, (n,))}, {"mean": mean}


def known_sd(data, scenario):
    return data["y"].mean(), scenario.sd / jnp.sqrt(scenario.n)


def fussy(data, scenario, key):
    """It fails at random, one time in four."""
    return *known_sd(data, scenario), jax.random.uniform(key) > 0.25


def unhurried(data, scenario):
    """Each batch leaves a mark of its process in the folder TOY_MARKS, and takes a while."""

    def mark():
        open(os.path.join(os.environ["TOY_MARKS"], str(os.getpid())), "w").close()
        time.sleep(0.05)

    jax.debug.callback(mark)
    return known_sd(data, scenario)
