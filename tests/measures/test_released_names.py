"""Every attribute that a user's `Measure` could reach in a release is still there."""

import operator
from types import SimpleNamespace

import jax
import jax.numpy as jnp
from scans import close

import jaxneuro as jn

RELEASED = {
    "block": "first last number",
    "orbit": "rate_unit reader stepper threshold time_unit variable",
    "orbit.reader": "name place read turn",
    "orbit.stepper": "advance can_rest closes_at_rest coast control dimension drive equations events "
    "failures fires follow hides_turns instant longest longest_step moved neutral noise "
    "repeats run_to settings space start status surfaces tolerance velocity "
    "with_longest_step with_tangents yardstick",
    "orbit.stepper.control": "adapt atol domain dt error horizon max_steps method noise rtol settings settle solver "
    "start",
    "orbit.stepper.equations": "evaluate field findings gauges holding jump kicks model resets section settled sides "
    "space switches timers",
    "orbit.stepper.events": "equations noise rearmed resolve start suspected",
    "orbit.stepper.space": "auxiliary difference dimension initial model names pack passive reader turns unpack "
    "unwrap wrap",
    "point": "clock frame laps memory state status",
    "point.clock": "after rest since t zero",
    "point.memory": "attempts modes on_section pace rate recent timers",
    "point.memory.modes": "armed sides",
    "point.memory.pace": "h idle rejected undefined",
    "point.memory.recent": "clock haste which",
    "sight": "closed cycle_time section spike step",
    "sight.section": "happened offset state times",
    "sight.step": "accepted after arc beat before crossing dt eventful fired integral on_beat order "
    "outcome peak visited",
    "tangent": "doublings rate stretch vector",
    "window": "elapsed first last period periodic",
}


def test_a_measure_reaches_them_all():
    missing, checked = [], set()

    def check(**arguments):
        for path, names in RELEASED.items():
            if path.split(".")[0] in arguments:
                owner = operator.attrgetter(path)(SimpleNamespace(**arguments))
                missing.extend(f"{path}.{name}" for name in names.split() if not hasattr(owner, name))
                checked.add(path)

    class Own(jn.Lyapunov):
        def start(self, orbit, point):
            check(orbit=orbit, point=point, tangent=point.frame[0])
            return super().start(orbit, point)

        def update(self, orbit, memory, sight):
            check(sight=sight)
            return super().update(orbit, memory, sight=sight)

        def end_block(self, orbit, memory, block):
            check(block=block)
            return super().end_block(orbit, memory, block)

        def finish(self, orbit, memory, window):
            check(window=window)
            return super().finish(orbit, memory, window)

    jax.eval_shape(lambda: jn.Observe(Own(), transient=1, duration=1).evaluate(jn.models.Izhikevich()))
    assert (missing, checked) == ([], set(RELEASED))


def test_an_old_name_gives_what_it_gave():
    """A map's states are compared relative to their size, or to 1, within 1e-9."""

    class Own(jn.Measure):
        def finish(self, orbit, memory, window):
            four = jnp.asarray(4.0)
            return {"noise": orbit.stepper.noise(four), "yardstick": orbit.stepper.yardstick(four, four)}

        def variables(self, orbit):
            return {name: jn.Variable(name) for name in ("noise", "yardstick")}

    got = jn.Observe(Own(), transient=0, duration=16)(jn.models.Logistic())
    close([got["noise"], got["yardstick"]], [4e-9, 4], 1e-20)


def test_a_model_still_gives_its_stepper():
    solving = jn.Observe(jn.Lyapunov()).solving
    assert [model.stepper(solving, 10).dimension for model in (jn.models.Henon(), jn.models.Lorenz())] == [2, 3]
