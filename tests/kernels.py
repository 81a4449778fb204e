"""Runs one function of a point on the fused compiler and on XLA."""

import jax
import numpy as np

from jaxneuro.engines.cuda import CudaKernel
from jaxneuro.engines.fused import Kernel, to_ptx, translate
from jaxneuro.engines.fused.target import Target

HOST = Target.host()
#: Older processors that this one can stand in for.
TARGETS = [HOST]
if HOST.triple.startswith("x86_64"):
    TARGETS.append(Target(HOST.triple, "x86-64"))
    if "+avx2" in HOST.features and "+fma" in HOST.features:
        TARGETS.append(Target(HOST.triple, "x86-64", "+avx,+avx2,+fma"))


def module(function, args, varying):
    one = [arg[0] if v else arg for arg, v in zip(args, varying, strict=True)]
    return translate(jax.make_jaxpr(function)(*one))


def fused(function, *args, varying=None, **options):
    varying = varying or [True] * len(args)
    count = len(args[varying.index(True)])
    kernel = Kernel(module(function, args, varying), varying, draft=True, **options)
    args, is_draft = [np.asarray(a) for a in args], kernel.code.is_draft
    first = kernel(args, count)
    kernel.optimise()
    outputs = kernel(args, count) if is_draft else first
    assert [x.tobytes() for x in first] == [x.tobytes() for x in outputs], "the draft has other bits"
    return outputs


def assert_ptx_has_the_cpu_s_bits(function, *args, varying=None, flush=False):
    """It needs emulated cards."""
    varying = varying or [True] * len(args)
    expected = fused(function, *args, varying=varying)
    kernel = CudaKernel(to_ptx(module(function, args, varying), varying, flush))
    for i, (a, b) in enumerate(zip(kernel([np.asarray(a) for a in args], len(expected[0])), expected, strict=True)):
        np.testing.assert_array_equal(a, b, err_msg=f"output {i}", strict=True)
        assert a.tobytes() == b.tobytes(), f"output {i}"


def xla(function, *args, varying=None):
    axes = [0 if v else None for v in varying or [True] * len(args)]
    return [np.asarray(x) for x in jax.tree.leaves(jax.jit(jax.vmap(function, axes))(*args))]


def assert_same(function, *args, varying=None, rtol=0.0, **options):
    got, expected = fused(function, *args, varying=varying, **options), xla(function, *args, varying=varying)
    for i, (a, b) in enumerate(zip(got, expected, strict=True)):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=rtol, err_msg=f"output {i}", strict=True)
        if a.dtype.kind not in "fc":
            np.testing.assert_array_equal(a, b, err_msg=f"output {i}")
