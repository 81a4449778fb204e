"""Cells as a user would write them, with no box, no times and no solver of their own."""

from collections import namedtuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxneuro as jn

VW, VU, ZY = namedtuple("VW", "v w"), namedtuple("VU", "v u"), namedtuple("ZY", "Z Y")


class AdEx(jn.Flow):
    DT: float = 2.0
    cut: float = 0.0
    initial: VW = VW(-70.0, 0.0)

    def field(p, t, s):
        current = -30 * (s.v + 70.6) + 30 * p.DT * jnp.exp((s.v + 50.4) / p.DT) - s.w + 1000
        return VW(current / 281, (4 * (s.v + 70.6) - s.w) / 144)

    def events(p):
        return [jn.Reset(when=lambda t, s: s.v - p.cut, to=lambda t, s: VW(-70.6, s.w + 80.5))]


class BurstingAdEx(jn.Flow):
    """In volts, amperes and seconds."""

    Vr: float = -0.046
    initial: VW = VW(-0.058, 0.0)

    def field(p, t, s):
        spike = 10e-9 * 2e-3 * jnp.exp((s.v + 0.05) / 2e-3)
        return VW((-10e-9 * (s.v + 0.058) + spike - s.w + 210e-12) / 200e-12, (2e-9 * (s.v + 0.058) - s.w) / 0.12)

    def events(p):
        return [jn.Reset(when=lambda t, s: s.v + 0.03, to=lambda t, s: VW(p.Vr, s.w + 100e-12))]


class Calcium(jn.Flow):
    """Two pools, with Hopf points at beta = 0.288953 and 0.774268."""

    beta: float = 0.3
    initial: ZY = ZY(0.1, 1.0)

    def field(p, t, s):
        z, y = s
        net = 500 * y * y / (4 + y * y) * z**4 / (0.9**4 + z**4) + y - 65 * z * z / (1 + z * z)
        return ZY(1 + 7.3 * p.beta + net - 10 * z, -net)


class Pulsed(jn.Flow):
    """A quiet Izhikevich cell under the current `stimulus(t, p)`."""

    stimulus: object = eqx.field(static=True)
    p: float = 700.0
    period: float | None = None
    initial: VU = VU(-70.0, -14.0)

    def field(p, t, s):
        return VU(0.04 * s.v**2 + 5 * s.v + 140 - s.u + p.stimulus(t, p.p), 0.02 * (0.2 * s.v - s.u))

    def events(p):
        return [jn.Reset(when=lambda t, s: s.v - 30, to=lambda t, s: VU(-65.0, s.u + 8))]


class Rescaled(jn.Flow):
    """A flow of two variables with each of them, and the time, multiplied by a factor."""

    cell: jn.Flow = eqx.field(metadata={"inline": True})
    a: float = 1.0
    b: float = 1.0
    tau: float = 1.0

    def _out(self, s):
        return type(s)(self.a * s[0], self.b * s[1])

    def _in(self, s):
        return type(s)(s[0] / self.a, s[1] / self.b)

    def starting_state(self):
        return self._out(self.cell.initial)

    def field(self, t, s):
        return type(s)(*(x / self.tau for x in self._out(self.cell.field(t / self.tau, self._in(s)))))

    def events(self):
        return [
            jn.Reset(
                lambda t, s, e=e: e.when(t / self.tau, self._in(s)),
                lambda t, s, e=e: self._out(e.to(t / self.tau, self._in(s))),
            )
            for e in self.cell.events()
        ]


def factors(count, seed):
    """Rows of a, b and tau between 1e-12 and 1e6: the corners, and then random ones."""
    corners = [(a, b, tau) for a in (-12, 6) for b in (-12, 6) for tau in (-12, 6)]
    return 10.0 ** np.vstack([corners, np.random.default_rng(seed).uniform(-12, 6, (count, 3))])
