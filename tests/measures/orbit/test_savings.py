"""The work that a decided run leaves out, and what it falls back on where it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
from scans import close, near, rows
from scipy.integrate import solve_ivp

import jaxneuro as jn
from jaxneuro.dynamics.systems.system import Solving
from jaxneuro.measures.measure import Orbit
from jaxneuro.measures.orbit.following import Run, Schedule
from jaxneuro.measures.orbit.settling.coordinates import Coordinates
from jaxneuro.measures.orbit.settling.shooting import _direction, _turn
from jaxneuro.models import HopfNormalForm, Lorenz

TURN = 2 * np.pi


class Carrying(HopfNormalForm):
    """`p` is for the test's own use."""

    p: float = 0.0


def test_a_closed_turn_needs_no_run_along_the_flow():
    """With r' = μr − r³, a radial displacement shrinks by e^(−2μt) (r/r₀)³, and one along the circle by r/r₀."""

    def turn(model):
        stepper = model.stepper(Solving(solver="tsit5"), 100)
        axes, start = Coordinates(stepper), stepper.start()
        found = _turn(stepper, axes, start, jnp.array(TURN), model.p > 0, jnp.array(1e5))
        runs = found.steps / stepper.steps(found.end)
        return {"matrix": found.monodromy * axes.sizes[:, None] / axes.sizes[None], "runs": runs}

    radii, angles = np.array([0.5, 0.5, 0.5, 0.5, 0.3, 0]), np.array([0, 1, 4, 1, 1, 0])
    starts = {"initial__x": radii * np.cos(angles), "initial__y": radii * np.sin(angles)}
    got = rows(Carrying(), turn, p=[1, 1, 1, 0, 1, 1], **starts)
    decay = np.exp(-TURN / 2)
    for matrix, radius, angle in zip(got.matrix, radii, angles, strict=True):
        ratio = (decay + 4 * radius**2 * (1 - decay)) ** -0.5
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        close(matrix, rotation @ np.diag([decay * ratio**3, ratio]) @ rotation.T, 1e-6)
    # The last three have a clock, do not close, and stand still.
    close(np.round(got.runs), [1, 1, 1, 2, 2, 2], 0)


def test_a_known_period_spares_two_turns_only_if_the_orbit_bears_it_out():
    def window(model):
        stepper = model.stepper(Solving(solver="tsit5"), 100)
        run, start = Run((jn.Extrema("x"),), Orbit(stepper, stepper.space.reader(), None)), stepper.start()
        period = model.p * TURN
        found = run.measure(start, Schedule(start.clock, period, 2 * period, 1.0, 2.0, period=period))
        values = run.values(found.window, found.observer)
        ends = {"start": found.window.first.clock.t / TURN, "end": found.window.last.clock.t / TURN}
        return values | ends | {"periodic": found.window.periodic}

    # The period is right, doubled, and wrong, so that the duration is rounded up to three turns. The last orbit starts
    # off the cycle, and closes two turns late.
    got = rows(Carrying(), window, p=[1, 2, 1.25, 1], initial__x=[0] * 4, initial__y=[-0.5, -0.5, -0.5, -0.501])
    assert got.periodic.all()
    close([got.start, got.end], [[1, 2, 2.5, 5], [3, 6, 5.5, 7]], 1e-5)
    close([got.x_mean, got.x_max], [[0] * 4, [0.5] * 4], 1e-6)


def test_a_looser_tangent_takes_fewer_steps_and_keeps_its_growth():
    def growth(model):
        stepper = model.stepper(Solving(solver="tsit5", rtol=1e-9), 2).with_numbers(tangent_rtol=model.p)
        start = stepper.with_tangents(stepper.start(), [(jnp.array(1.0), jnp.array(0.0), jnp.array(0.0))])
        end = stepper.run_to(start, start.clock.after(2.0))
        return {"steps": stepper.steps(end), "vector": jnp.stack(stepper.from_units(end.frame[0].vector))}

    class Loose(Lorenz):
        p: float = 0.0

    def variational(t, s):
        x, y, z, dx, dy, dz = s
        rates = 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
        return *rates, 10 * (dy - dx), (28 - z) * dx - dy - x * dz, y * dx + x * dy - 8 / 3 * dz

    got = rows(Loose(), growth, p=[0, 1e-12, 1e-7])
    exact = solve_ivp(variational, (0, 2), [*Lorenz().initial, 1, 0, 0], "DOP853", rtol=1e-13, atol=1e-13).y[3:, -1]
    assert got.steps[0] == got.steps[1] > got.steps[2]
    near(np.linalg.norm(got.vector, axis=1), [np.linalg.norm(exact)] * 3, 1e-7)


def test_a_user_s_measure_knows_the_period_at_every_step():
    class Fundamental(jn.Measure):
        def start(self, orbit, point):
            return 0 * point.clock.t, 0 * point.clock.t

        def update(self, orbit, sums, sight):
            frequency, reader = TURN / jnp.where(sight.cycle_time > 0, sight.cycle_time, 1), orbit.reader

            def part(wave):
                return sight.step.integral(reader._replace(read=lambda t, x: reader.read(t, x) * wave(frequency * t)))

            return sums[0] + part(jnp.cos), sums[1] + part(jnp.sin)

        def finish(self, orbit, sums, window):
            return {"amplitude": 2 * jnp.hypot(*sums) / window.elapsed}

        def variables(self, orbit):
            return {"amplitude": jn.Variable("amplitude")}

    got = jn.scan(HopfNormalForm(), jn.Observe(Fundamental()), {"mu": [0.01, 0.25, 1]}, audit=False)
    near(got.amplitude, [0.1, 0.5, 1], 1e-5)


def test_a_velocity_whose_square_overflows_still_has_a_direction():
    model = HopfNormalForm(omega=1e20)
    with jax.enable_x64(False):
        stepper = model.stepper(Solving(solver="tsit5"), 1e-18)
        close(_direction(Coordinates(stepper), stepper.start()), [0, 1], 1e-6)
