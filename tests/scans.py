"""Runs a list of unrelated parameter sets as one scan, so that a table costs one compilation."""

import jax.numpy as jnp
import numpy as np

import jaxneuro as jn


class Table(jn.Model):
    model: jn.Model
    columns: dict
    row: float = 0.0

    def chosen(self):
        return self.model.replace({name: jnp.asarray(c)[self.row.astype(int)] for name, c in self.columns.items()})


def rows(model, analysis, engine="fused", precision=64, **columns):
    """The result along the dimension `row`. Write `initial__v` for `initial.v`."""
    table = Table(model, {name.replace("__", "."): np.array(values, float) for name, values in columns.items()})
    count = len(next(iter(columns.values())))
    result = jn.scan(table, lambda t: analysis(t.chosen()), {"row": range(count)}, engine=engine, precision=precision)
    assert result.attrs["engine"] == engine
    return result


def close(got, expected, tolerance):
    np.testing.assert_allclose(np.asarray(got), np.asarray(expected, float), rtol=0, atol=tolerance)


def near(got, expected, tolerance):
    np.testing.assert_allclose(np.asarray(got), np.asarray(expected, float), rtol=tolerance)
