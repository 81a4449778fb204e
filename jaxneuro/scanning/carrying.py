"""An analysis along a whole axis, up and then down, with each point started where the last one ended.

The line is one point of the kernel, so no engine knows of it, and other axes run in parallel as ever. What is carried
is an array that only the analysis understands: see `Analysis.carried`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..analyses.analysis import CARRIED

Outputs = dict[str, Array]


class _Sweep(NamedTuple):
    #: The points that are done, and the end of the last that did not fail.
    done: Array
    state: Array
    #: Whether the last point failed, and whether the present one is being tried again from the model's own start.
    stale: Array
    afresh: Array
    outputs: Outputs


def up_and_down(at: Callable[[Array, Array, Array], Outputs], values: Array, nothing: Array) -> Outputs:
    """The outputs of `at(value, state, number)`, with two first axes: that of the values, and the direction.

    `nothing` is the state that stands for the model's own start. After a failed point, the next starts from the last
    good state. That may be just what made it fail, so if it fails too, it gets a second try from the model's own start.
    """
    at, count, order = jax.jit(at), len(values), jnp.argsort(values)
    specs = jax.eval_shape(at, values[0], nothing, order[0])

    def visit(sweep: _Sweep) -> _Sweep:
        direction = (sweep.done >= count).astype(order.dtype)
        place = order[jnp.minimum(sweep.done, 2 * count - 1 - sweep.done)]
        row = 2 * place + direction
        new = at(values[place], jnp.where(sweep.afresh, nothing, sweep.state), row)
        failed = new["status"] != 0
        again = failed & sweep.stale & ~sweep.afresh & ~jnp.isnan(sweep.state).all()
        outputs = {name: lax.dynamic_update_index_in_dim(x, new[name], row, 0) for name, x in sweep.outputs.items()}
        return _Sweep(sweep.done + ~again, jnp.where(failed, sweep.state, new[CARRIED]), failed, again, outputs)

    blank = {name: jnp.zeros((2 * count, *x.shape), x.dtype) for name, x in specs.items() if name != CARRIED}
    first = _Sweep(jnp.zeros((), order.dtype), nothing, jnp.array(False), jnp.array(False), blank)
    outputs = lax.while_loop(lambda sweep: sweep.done < 2 * count, visit, first).outputs
    return {name: x.reshape(count, 2, *x.shape[1:]) for name, x in outputs.items()}
