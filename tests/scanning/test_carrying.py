"""Sweeps that carry the state from point to point."""

import json
from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scans import close, near

import jaxneuro as jn
from jaxneuro.models import HodgkinHuxley, Logistic

END = jn.FinalState(200)


class Fold(jn.Flow):
    """Bistable for |p| < 2 (a/3)^1.5."""

    p: float = 0.0
    a: float = 1.0
    initial: float = -1.0

    def field(self, t, x):
        return self.p + self.a * x - x**3

    def domain(self):
        return {"p is not 0.125": self.p != 0.125}


def branches(p, a):
    roots = np.roots([-1, 0, a, p])
    real = roots[abs(roots.imag) < 1e-9].real
    return real.min(), real.max()


def test_hodgkin_huxley_fires_from_its_hopf_point_going_up_and_until_its_fold_going_down():
    currents = [5, 6.25, 6.28, 6.5, 7, 8, 9, 9.4, 9.6, 9.7, 9.75, 9.81, 10.5]
    result = jn.scan(HodgkinHuxley(k_m=1 / 18), jn.Observe(jn.Spikes()), {"I": currents}, carry="I", audit=False)
    assert result.settled.all()
    assert list(result.rate.sel(direction="up") > 0) == [I > 9.78 for I in currents]
    assert list(result.rate.sel(direction="down") > 0) == [I > 6.264 for I in currents]


def test_each_line_keeps_its_branch_whatever_the_order_of_the_axes_and_values(engine, tmp_path):
    over = {"p": [0.3, -1, 1, 0.125, -0.3, 0.2, 0], "a": [0.1, 1, 1.5]}
    result = jn.scan(Fold(), END, over, carry="p", engine=engine, out=tmp_path, chunk=28)
    assert result.state.dims == ("p", "a", "direction")
    assert list(result.direction.values) == ["up", "down"]
    expected = [[branches(p, a) if p != 0.125 else (np.nan,) * 2 for a in over["a"]] for p in over["p"]]
    close(result.state, expected, 1e-6)
    assert (result.status.sel(p=0.125) == jn.Status.INVALID_PARAMETERS).all()
    assert json.loads(result.audit)["agree"] == 42


def test_a_carried_scan_resumes_exports_and_shows_where_the_directions_differ(tmp_path):
    over, store = {"p": np.linspace(-1, 1, 7), "a": [-1, 1, 1.5]}, tmp_path / "a.zarr"
    expected = jn.scan(Fold(), END, over, carry="p", out=store, chunk=28).load()
    (store / "status" / "c" / "0" / "1" / "0").unlink()
    xr.testing.assert_equal(jn.scan(Fold(), END, over, carry="p", out=store), expected)
    for other in (None, "a"):
        with pytest.raises(jn.InputError, match="another request"):
            jn.scan(Fold(), END, over, carry=other, out=store)
    jn.export(store, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[2].startswith("-1.0,-1.0,down,")
    jn.export(store, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as saved:
        close(saved.state.sel(direction="down"), expected.state[..., 1], 0)

    def legend(**at):
        shown = jn.plot(expected, at=at).axes[0].get_legend()
        return [text.get_text() for text in shown.get_texts()] if shown else []

    assert legend() == ["going down differs"]
    assert legend(a=1) == ["up", "down", "the directions differ"]
    assert legend(a=-1) == ["up", "down"]
    assert legend(direction="down") == []


class Symmetric(jn.Flow):
    """A pitchfork and a Hopf point at the origin, beside two states that share a fixed sum."""

    State = namedtuple("State", "x u w open shut")
    mu: float = 0.0
    initial: State = State(0.0, 0.0, 0.0, 0.25, 0.75)

    def field(self, t, s):
        growth, flux = self.mu - s.u**2 - s.w**2, s.shut - 3 * s.open
        return self.State(s.x * (self.mu - s.x), growth * s.u - s.w, growth * s.w + s.u, flux, -flux)


def test_a_state_leaves_an_equilibrium_that_has_become_unstable_and_conserved_sums_stay():
    mu = np.array([-0.5, -0.1, 0.01, 0.25])
    result = jn.scan(Symmetric(), jn.Observe(jn.Extrema()), {"mu": mu}, carry="mu", audit=False)
    grown = np.maximum(mu, 0)[:, None] * [1, 1]
    close(result.x_mean, grown, 1e-6)
    close(result.u_max, grown**0.5, 1e-5)
    close(result.open_mean + result.shut_mean, 1, 1e-9)


def test_each_branch_has_its_own_derivative():
    result = jn.scan(Fold(), jn.Observe(jn.Extrema()), {"p": [-1, 0.2, 1]}, carry="p", derivatives=["p"], audit=False)
    close(result.d_state_mean_d_p.sel(p=0.2), 1 / (3 * np.square(branches(0.2, 1)) - 1), 1e-6)


def test_a_map_leaves_its_fixed_point_too():
    result = jn.scan(Logistic(initial=Logistic.State(0.0)), END, {"r": [0.5, 1.5, 2.5]}, carry="r")
    close(result.x, [[0, 0], [1 / 3] * 2, [0.6] * 2], 1e-9)


class Escaping(jn.Flow):
    """x = p is stable, and anything beyond p + 2 blows up."""

    p: float = 0.0
    initial: float = 0.0

    def field(self, t, x):
        return (x - self.p) * (x - self.p - 2)


def test_a_state_that_makes_a_point_fail_does_not_spoil_the_rest():
    result = jn.scan(Escaping(), END, {"p": [0, 0.5, 1, 5]}, carry="p")
    close(result.state, [[0, 0], [0.5, 0.5], [1, np.nan], [5, 5]], 1e-6)


class Driven(jn.Flow):
    p: float = 0.0
    initial: float = -0.5

    def field(self, t, x):
        return -1e-3 * (x - jnp.sin(t)) + jnp.cos(t) + 0 * self.p


def test_a_driven_state_is_handed_on_at_the_phase_at_which_the_next_run_starts():
    result = jn.scan(Driven(initial=0.0), jn.FinalState(1), {"p": [0, 1]}, carry="p")
    close(result.state, np.sin(1), 1e-6)


def test_a_note_of_the_last_spike_s_time_is_counted_from_the_new_start(tmp_path):
    (tmp_path / "a.ode").write_text(
        "par i=2\nv'=(i-v)*heav(t-last-0.5)\nlast'=0\ninit last=-1\nglobal 1 v-1 {v=0;last=t}\n@ total=200\n"
    )
    result = jn.scan(jn.load(tmp_path / "a.ode"), jn.Observe(jn.Spikes()), {"i": [2, 3]}, carry="i", audit=False)
    near(result.isi_mean, 0.5 + np.log([[2, 2], [1.5, 1.5]]), 1e-6)


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        (END, {"carry": "a"}, "'a' is none; choose from p, initial"),
        (END, {"carry": "initial"}, "takes the place of initial"),
        (END, {"carry": "p", "derivatives": ["a"]}, "no derivatives"),
        (jn.Equilibrium(), {"carry": "p"}, "Equilibrium .* no state to carry"),
        (lambda m: {"y": m.p}, {"carry": "p"}, "no state to carry"),
    ],
)
def test_what_cannot_be_carried_is_named(analysis, options, message):
    with pytest.raises(jn.InputError, match=message):
        jn.scan(Fold(), analysis, {"p": [0, 1], "initial": [0, 1]}, **options)


def test_a_population_that_has_died_out_comes_back_on_its_own_side_of_zero(tmp_path):
    (tmp_path / "a.ode").write_text("par r=0\nn'=r-n\np'=p*(n-1-p^2)\ninit n=.5,p=.5\n")
    result = jn.scan(jn.load(tmp_path / "a.ode"), jn.FinalState(2000), {"r": [0.85, 0.95, 1.05, 1.15]}, carry="r")
    close(result.p, np.sqrt([0, 0, 0.05, 0.15])[:, None] * [1, 1], 1e-6)
