"""Small models with delays, whose answers are known."""

from collections import namedtuple

import numpy as np
from scipy.special import lambertw

import jaxneuro as jn

X = namedtuple("X", "x")
Two = namedtuple("Two", "a b")


class Linear(jn.DelayFlow):
    tau: float = 1.0
    a: float = 0.0
    b: float = -1.0
    initial: X = X(1.0)

    def field(self, t, s, past):
        return X(self.a * s.x + self.b * past(self.tau).x)


class Hutchinson(jn.DelayFlow):
    r: float = 2.0
    initial: X = X(0.5)

    def field(self, t, s, past):
        return X(self.r * s.x * (1 - past(1.0).x))


class Autapse(jn.Flow):
    """A leaky cell, each of whose spikes changes its own voltage after a delay."""

    d: float = 0.5
    I: float = 1.5
    weight: float = -0.2
    initial: X = X(0.0)

    def field(self, t, s):
        return X(self.I - s.x)

    def events(self):
        fires = jn.Reset(lambda t, s: s.x - 1, lambda t, s: X(0.0))
        return [fires, jn.Reset(lambda t, s: s.x - 1, lambda t, s: X(s.x + self.weight), delay=self.d)]


def roots(a, b, tau, count=1):
    """The rightmost of λ = a + b exp(−λτ), by Lambert's W."""
    if tau == 0 or b == 0:
        return np.array([a + b], complex)
    all_of_them = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-count, count + 1)) / tau
    return all_of_them[np.argsort(-all_of_them.real)][:count]


def stepwise(t, tau=1.0, b=-1.0):
    """x′ = b x(t − τ) with the history 1, by the method of steps."""
    terms = range(int(t / tau) + 2)
    return sum(np.prod(b * max(t - (k - 1) * tau, 0) / np.arange(1, k + 1)) for k in terms)
