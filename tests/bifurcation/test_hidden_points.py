"""Bifurcations over which no test function changes its sign, and zeros of one that are no bifurcations."""

import jax.numpy as jnp
import numpy as np
import pytest
from scans import close
from toys import Plane, Toy

import jaxneuro as jn
from jaxneuro import models


def values(diagram, kind):
    return [point.value for point in diagram.points(kind)]


def cells(count, current, coupling):
    """Identical FitzHugh–Nagumo cells. A perturbation that sums to zero adds −`coupling` to each one's trace."""

    def rate(s):
        v, w = s[:count], s[count:]
        fast = [x - x**3 / 3 - y + current + coupling * (sum(v) / count - x) for x, y in zip(v, w, strict=True)]
        return (*fast, *(0.3 * (x + 0.7 - 0.8 * y) for x, y in zip(v, w, strict=True)))

    return rate


def current_at_hopf(coupling, eps=0.3):
    v = -np.sqrt(1 - coupling - 0.8 * eps)
    return (v + 0.7) / 0.8 - v + v**3 / 3


@pytest.mark.parametrize("count", [3, 4])
def test_the_hopf_point_of_identical_cells(count):
    model = Toy(lambda t, s, p: cells(count, p, -0.15)(s), (-1.0,) * count + (0.0,) * count)
    diagram = jn.branch(model, {"p": (0, 0.4)}, cycles=False)
    [hopf] = diagram.points()
    assert (hopf.kind, hopf.multiplicity) == ("hopf", count - 1)
    close([hopf.value, hopf.frequency], [current_at_hopf(-0.15), np.sqrt(0.3 - 0.24**2)], 1e-10)
    assert np.isnan(hopf.lyapunov_coefficient)
    assert "critical" not in str(diagram)
    assert "cross together" in diagram.notes[0]


def test_the_hopf_point_of_a_one_way_chain():
    """The three driven cells have the same eigenvalues, in Jordan blocks that rounding splits."""

    def rate(t, s, p):
        free = cells(4, p, 0)(s)
        return free[0], *(free[i] + 0.05 * (s[i - 1] - s[i]) for i in (1, 2, 3)), *free[4:]

    points = jn.branch(Toy(rate, (-1.0,) * 4 + (0.0,) * 4), {"p": (0, 0.6)}, cycles=False).points()
    assert [(point.kind, point.multiplicity) for point in points] == [("hopf", 1), ("hopf", 3)]
    close([point.value for point in points], [current_at_hopf(0), current_at_hopf(0.05)], 1e-9)


def test_curves_say_where_they_met_a_multiple_point():
    model = Plane(lambda *s: cells(3, *s[6:])(s[:6]), (-1.0,) * 3 + (0.0,) * 3)
    found = jn.curves(model, {"a": (0, 0.4), "b": (-0.3, -0.06)})
    [note] = found.notes
    assert "hopf of equilibria of multiplicity 2" in note
    assert note in str(found)
    a, b = np.array([place.strip("()").split(", ") for place in note.split(" = ")[1].split("), (")], float).T
    close(a, current_at_hopf(b), 2e-6)


@pytest.mark.parametrize("present", [0.5, 1.0], ids=["between steps", "at a seed"])
def test_the_double_eigenvalue_of_a_winner_take_all_circuit(present):
    """The origin has the eigenvalue p − 1 twice. Six branches pass through that point, and must not stop at it."""
    model = Toy(
        lambda t, s, p: tuple(-x - p * (sum(map(jnp.tanh, s)) - jnp.tanh(x)) for x in s), (0.1, 0.0, 0.0), present
    )
    diagram = jn.branch(model, {"p": (0, 2.1)}, cycles=False)
    [origin] = [branch for branch in diagram.branches if abs(np.array([*branch.state.values()])).max() < 1e-6]
    [point] = origin.points
    assert (point.kind, point.multiplicity) == ("branch point", 2)
    close(point.value, 1, 1e-9)
    assert {end for branch in diagram.branches for end in branch.ends} == {"it reaches the end of the range"}


def test_unequal_eigenvalues_that_cross_together():
    model = Toy(lambda t, s, p: ((p - 0.3) * s[0], 2 * (p - 0.3) * s[1]), (0.0, 0.0))
    [point] = jn.branch(model, {"p": (-1, 1)}, cycles=False).points()
    assert (point.kind, point.multiplicity) == ("branch point", 2)
    close(point.value, 0.3, 1e-9)


def test_a_double_multiplier_of_a_cycle():
    """On the unit circle, the last two variables each have the multiplier exp(2π(p − 1/2))."""

    def rate(t, s, p):
        x, y, *others = s
        return x - y - x * (x**2 + y**2), x + y - y * (x**2 + y**2), *((p - x**2) * z for z in others)

    diagram = jn.branch(Toy(rate, (1.0, 0.0, 0.0, 0.0), 0.2), {"p": (0.1, 0.8)})
    [point] = diagram.points(on="cycle")
    assert (point.kind, point.multiplicity) == ("branch point", 2)
    close(point.value, 0.5, 1e-8)


def test_a_double_doubling_of_a_map():
    class Twins(models.Henon):
        def step(self, s):
            return self.State(self.a * s.x * (1 - s.x), self.a * s.y * (1 - s.y))

    diagram = jn.branch(Twins(), {"a": (2.5, 3.2)}, box={"x": (0.5, 0.8), "y": (0.5, 0.8)}, cycles=False)
    [point] = [point for point in diagram.points() if min(point.state.values()) > 0.5]
    assert (point.kind, point.multiplicity) == ("doubling", 2)
    close(point.value, 3, 1e-10)


@pytest.mark.parametrize("w", [4.05, 4.001, 3.99])
def test_close_folds_of_a_rate_unit(w):
    """They lie where w r (1 − r) = 1, which needs w > 4."""
    model = Toy(lambda t, s, p: (-s[0] + 1 / (1 + jnp.exp(-(w * s[0] + p))),), (0.0,))
    r = (1 + np.array([1, -1]) * np.sqrt(1 - 4 / w)) / 2 if w > 4 else np.zeros(0)
    found = values(jn.branch(model, {"p": (-5, 5)}, cycles=False), "fold")
    assert len(found) == len(r)
    close(found, np.log(r / (1 - r)) - w * r, 1e-10)


@pytest.mark.parametrize("eps", [1.249, 1.24999])
def test_close_hopf_points(eps):
    model = Toy(lambda t, s, p: (s[0] - s[0] ** 3 / 3 - s[1] + p, eps * (s[0] + 0.7 - 0.8 * s[1])), (-1.0, 0.0))
    first = current_at_hopf(0, eps)
    close(values(jn.branch(model, {"p": (-5, 10)}, cycles=False), "hopf"), [first, 1.75 - first], 1e-9)


def test_the_centre_of_a_threshold_linear_network():
    """While the excitatory unit is active, the divergence is 100 (p − 1) − 50. So at p = 1.5 every orbit is closed."""

    def rate(t, s, p):
        e, i = s
        return (-e + jnp.maximum(p * e - 2 * i + 1, 0)) / 0.01, (-i + jnp.maximum(2 * e - 0.5, 0)) / 0.02

    diagram = jn.branch(Toy(rate, (0.1, 0.1), 1.0), {"p": (0, 2.5)})
    [hopf] = diagram.points()
    close([hopf.value, hopf.frequency, hopf.lyapunov_coefficient], [1.5, np.sqrt(17500), 0], 1e-9)
    assert "hopf, degenerate" in str(hopf)
    assert "at p = 1.5 there is a continuum of cycles" in diagram.notes[0]
    [cycles] = [branch for branch in diagram.branches if branch.on == "cycle"]
    np.testing.assert_array_equal(cycles.stable, cycles.parameter > 1.5 + 1e-8)
