"""Equilibria and their eigenvalues, against closed forms, NumPy and independent root finding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import fused
from scans import close, near
from toys import Toy

import jaxneuro as jn
from jaxneuro import models
from jaxneuro.numerics.eigen import eigenvalues


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_eigenvalues_against_numpy(n):
    rng = np.random.default_rng(n)
    scales = 10.0 ** rng.uniform(-2, 2, (200, n))
    awkward = [np.zeros((n, n)), np.eye(n), np.roll(np.eye(n), 1, axis=0), np.triu(np.ones((n, n))) * np.arange(n)]
    matrices = np.concatenate([rng.normal(size=(200, n, n)) * scales[:, :, None], awkward])
    [values] = fused(lambda m: eigenvalues([list(row) for row in m]), matrices)
    gaps = abs(values[:, :, None] - np.linalg.eigvals(matrices)[:, None, :])
    assert (np.maximum(gaps.min(axis=1), gaps.min(axis=2)).max(axis=1) <= 1e-11 * abs(matrices).max(axis=(1, 2))).all()


@pytest.mark.parametrize(
    ("model", "first", "types", "eigenvalues"),
    [
        (
            models.HodgkinHuxley(I=0),
            [-65.00023695],
            "stable node",
            [-0.1206593, -0.2026507 + 0.3830486j, -0.2026507 - 0.3830486j, -4.6755111],
        ),
        (models.ReducedHodgkinHuxley(I=0), [-65.00023695], "stable focus", [-0.2118148 + 0.4034631j]),
        (models.IntegrateAndFire(I=0.5), [0.5], "stable node", [-1]),
        (models.FitzHughNagumo(I=0), [0], "stable focus", [-5.25 + 8.7998580j]),
        (models.FitzHughNagumo(I=0, mu=0.001), [0], "stable node", [-11.843458, -88.656542]),
        (models.Cortical(I=0), [-0.2701562, 0, 0.3701562], "stable node,saddle,unstable node", []),
        (
            models.FitzHughNagumoGeneral(I=0, c=0.00267),
            [0, 0.5405903, 0.7094097],
            "stable node,saddle,stable focus",
            [],
        ),
        (
            models.ThetaNeuron(p=-0.25),
            [2 * np.arctan(0.5), 2 * np.pi - 2 * np.arctan(0.5)],
            "unstable node,stable node",
            [1],
        ),
        (models.FitzHughNagumoMap(A=3), [0, 0.51068122, 0.99931878], "stable node,saddle,stable node", []),
        (models.IntegrateAndFire(I=1.5), [], "", []),
    ],
    ids=lambda x: getattr(x, "name", ""),
)
def test_all_equilibria(model, first, types, eigenvalues):
    found = jn.equilibria(model)
    close(found[model.initial._fields[0]], first, 1e-7)
    assert ",".join(found.type.values) == types
    np.testing.assert_allclose(found.eigenvalues.values.ravel()[: len(eigenvalues)], eigenvalues, rtol=1e-7, atol=1e-7)


def test_the_focus_of_the_bistable_neuron():
    found = jn.equilibria(models.FitzHughNagumoGeneral(I=0, c=0.00267))
    np.testing.assert_allclose(found.eigenvalues[2, 0], -0.0031311 + 0.0488410j, rtol=0, atol=1e-7)


def test_the_threshold_of_reduced_hodgkin_huxley_with_its_recovery_frozen():
    neuron = models.ReducedHodgkinHuxley(I=0)
    frozen = Toy(lambda t, s, p: (neuron.field(t, neuron.State(s[0], jnp.array(-65.00023695))).V,), (0.0,))
    close(jn.equilibria(frozen, {"0": (-100, 60)})["0"], [-65.00024, -62.38534, 48.91877], 1e-5)


def test_a_box_keeps_only_what_is_inside_it():
    found = jn.equilibria(Toy(lambda t, s, p: (jnp.sin(s[0]), -s[1]), (0.0, 0.0)), {"0": (0.5, 40)})
    close(found["0"], np.pi * np.arange(1, 13), 1e-12)


def test_orbits_of_a_map_by_least_period():
    # At r = 4 there is an orbit for each binary necklace.
    assert [jn.equilibria(models.Logistic(), period=p).sizes["equilibrium"] for p in (1, 2, 4, 5)] == [2, 1, 3, 6]


def test_a_stability_map_counts_the_equilibria_and_says_which_it_reports(engine):
    # Folds at −0.1786798808 and 0.0691768356; the upper branch is stable above 0.0493147909.
    I = [-0.1786799, -0.1786798, 0.049, 0.05, 0.0691768, 0.0691769]
    for which, stable in (("most-stable", [1] * 6), ("highest", [1, 0, 0, 1, 1, 1]))[: 2 if engine == "fused" else 1]:
        got = jn.scan(models.MorrisLecar(), jn.Equilibrium(which), {"I": I}, engine=engine)
        close([got.equilibria, got.stable], [[1, 3, 3, 3, 3, 1], stable], 0)
        assert which.replace("-", " ") in got.stable.long_name


def test_the_saddle_is_found_all_the_way_between_the_folds():
    close(jn.scan(models.MorrisLecar(), jn.Equilibrium(), {"I": np.linspace(-0.178, 0.069, 2000)}).equilibria, 3, 0)


def test_no_equilibrium_is_a_status_and_a_root_has_its_implicit_derivative():
    got = jn.scan(models.SaddleNodeNormalForm(), jn.Equilibrium(), {"mu": [-1e-6, 1e-10, 4]})
    close(got.status, [jn.Status.NOT_CONVERGED, 0, 0], 0)
    near([got.x, got.growth], [[np.nan, 1e-5, 2], [np.nan, -2e-5, -4]], 1e-7)
    near(jax.grad(lambda mu: jn.Equilibrium()(models.SaddleNodeNormalForm(mu=mu))["growth"])(4.0), -0.5, 1e-10)


def test_eight_variables_run_on_fused():
    matrix = np.random.default_rng(0).normal(size=(8, 8))
    model = Toy(
        lambda t, s, p: tuple(
            sum(a * x for a, x in zip(row, s, strict=True)) - p * s[i] + 1 for i, row in enumerate(matrix)
        ),
        (0.0,) * 8,
    )
    got = jn.scan(model, jn.Equilibrium(), {"p": [1, 5]}, engine="fused")
    close(got.growth, np.linalg.eigvals(matrix).real.max() - got.p, 1e-11)
    close(got["3"][1], np.linalg.solve(5 * np.eye(8) - matrix, np.ones(8))[3], 1e-12)


def test_a_hopf_point_is_scanned_and_a_neutral_saddle_is_not_one():
    got = jn.scan(models.FitzHughNagumo(I=0.1), jn.Bifurcation("hopf", "I"), {"mu": [0.01, 0.001]})
    close([got.value, got.frequency], [[0.1050071234, 0.1002748012], [9.9874922, 31.6188235]], 1e-7)
    saddle = jn.equilibria(models.MorrisLecar(I=0.0588223)).isel(equilibrium=1)
    close(saddle.eigenvalues.real.sum(), 0, 1e-5)
    model = models.MorrisLecar(I=0.0588223).replace(initial=(float(saddle.V), float(saddle.w)))
    assert jn.Bifurcation("hopf", "I")(model)["status"] == jn.Status.NOT_CONVERGED
    close(jn.Bifurcation("fold", "I")(model)["value"], 0.0691768356, 1e-10)


def test_bifurcations_of_a_map_are_scanned():
    got = jn.scan(
        models.CircleMap(b=0.3).replace(initial=(0.45,)), jn.Bifurcation("doubling", "b"), {"tau": [0.9, 0.95]}
    )
    close(got.value, np.hypot(1 / np.pi, got.tau - 1), 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.equilibria(models.KickedMcKean()), "depends on the time"),
        (lambda: jn.equilibria(models.Lorenz(), {"X": (0, 1)}), "did you mean 'x'"),
        (lambda: jn.equilibria(models.Lorenz(), {"x": (1, 0)}), "lower first"),
        (lambda: jn.Equilibrium("stablest"), "did you mean"),
        (lambda: jn.Bifurcation("doubling", "rho")(models.Lorenz()), "of an equilibrium"),
        (lambda: jn.branch(models.Lorenz(), {"rho": (1, 1)}), "two different finite"),
        (lambda: jn.branch(models.Lorenz(), {"initial.x": (0, 1)}), "cannot be varied"),
        (lambda: jn.curves(models.Lorenz(), {"rho": (0, 1)}), "two parameters"),
        (lambda: jn.cascade(models.Logistic(), {"r": (4, 3)}), "no cycle"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jn.InputError, match=message):
        call()
