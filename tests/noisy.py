"""Models with noise whose statistics are known."""

from collections import namedtuple

import numpy as np

import jaxneuro as jn


class Relaxing(jn.Flow):
    """Ornstein and Uhlenbeck's process."""

    rate: float = 0.5
    sigma: float = 0.5
    initial: namedtuple("X", "x") = namedtuple("X", "x")(0.0)

    def field(self, t, s):
        return -self.rate * s.x

    def noise(self, t, s):
        return self.sigma

    def auxiliary(self, t, s):
        return {"square": s.x**2}


def within(got, expected, error, bias=0.0):
    """Four standard errors, and a share for the step's bias."""
    got, expected, error = (np.asarray(x, float) for x in (got, expected, error))
    assert (abs(got - expected) <= 4 * error + bias * abs(expected)).all(), (got, expected, error)


def mean_is(values, expected, bias=0.0):
    """Over the trials."""
    within(values.mean("trial"), expected, values.std("trial") / values.sizes["trial"] ** 0.5, bias)
