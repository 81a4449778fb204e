"""What every built-in model must do."""

import numpy as np
import pytest
import xarray as xr

import jaxneuro as jn
from jaxneuro.cli.catalogue import describe
from jaxneuro.models import BUILT_IN

pytestmark = pytest.mark.parametrize("name", BUILT_IN)


def test_it_is_documented(name):
    model = BUILT_IN[name]()
    assert "Source:" in describe(name) or name in ("henon", "logistic")
    assert model.replace(model.parameters()) == model
    assert all(holds for holds in model.domain().values())


def test_both_engines_agree_and_its_defaults_give_a_verdict(name):
    model = BUILT_IN[name]()
    first, value = next(iter(model.parameters().items()))
    over = {first: [value, value * 0.999]}
    if not isinstance(model, jn.Map | jn.Flow):
        xr.testing.assert_allclose(*(jn.scan(model, jn.Waves(), over, engine=e) for e in ("fused", "xla")), rtol=1e-8)
        return
    analysis = jn.Observe(jn.Lyapunov(), jn.Spikes(), jn.Period(), jn.Regime())
    fused, xla = (jn.scan(model, analysis, over, engine=engine) for engine in ("fused", "xla"))
    assert not fused.status.any()
    assert fused.regime[0] != jn.Regime.UNDECIDED
    assert fused.regime[0] == xla.regime[0]
    regular = fused.regime.isin([jn.Regime.REST, jn.Regime.PERIODIC])
    xr.testing.assert_allclose(fused.where(regular), xla.where(regular), rtol=1e-6, atol=1e-6)
    assert (abs(fused.lyapunov - xla.lyapunov) <= 4 * np.hypot(fused.lyapunov_error, xla.lyapunov_error) + 1e-6).all()
