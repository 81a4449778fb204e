"""Which operations are written in terms of simpler ones before any code is generated, and by what."""

import functools
import re
from collections.abc import Callable

from ..operations import elementwise
from ..program import Op, Unsupported
from . import complex_functions, fourier, matrices

#: StableHLO's own passes. The first writes gamma functions, erf⁻¹ and the like as XLA does; the second has complex
#: roots and logarithms that neither overflow nor cancel.
_SPECIAL_FUNCTIONS, _COMPLEX_FUNCTIONS = "chlo-legalize-to-stablehlo", "stablehlo-complex-math-expander"
#: Beyond these, a sort's network or a transform's table of roots takes megabytes, and a factorisation is far slower
#: than LAPACK's. Such work is usually shared by all points, and XLA then does it once.
_LONGEST_SORT, _LONGEST_TRANSFORM, _LARGEST_MATRIX = 2**13, 2**14, 128
#: Library calls that newer versions of JAX write for a CPU, and the special functions that they compute.
STAND_INS = {"cpu_lgamma_ffi": "lgamma", "cpu_digamma_ffi": "digamma"}


def expansion_for(dialect: str, op: Op) -> Callable[..., object] | str | None:
    """A JAX function of the operands, or the name of a pass. None leaves the operation as it is."""
    if op.name == "custom_call":
        return _library_call(op)
    if op.name == "fft":
        kind = re.search(r"\b(I?R?FFT)\b", op.attrs["fft_type"])
        lengths = op.attrs["fft_length"]
        if not kind or max(lengths) > _LONGEST_TRANSFORM or not all(map(fourier.is_smooth, lengths)):
            raise Unsupported(f"a Fourier transform of {max(lengths):,} points")
        return functools.partial(fourier.transform, kind[1], lengths)
    if op.name == "sort" and (length := op.operands[0].shape[op.attrs.get("dimension", -1)]) > _LONGEST_SORT:
        raise Unsupported(f"a sort of {length:,} elements")
    if op.operands and op.operands[0].dtype.kind == "c":
        if op.name in complex_functions.FUNCTIONS:
            return complex_functions.FUNCTIONS[op.name]
        if op.name == "compare":
            return functools.partial(complex_functions.compare, op.attrs["comparison_direction"])
        if op.name in ("sqrt", "log", "log_plus_one"):
            return _COMPLEX_FUNCTIONS
        return _SPECIAL_FUNCTIONS if dialect == "chlo" else None
    return _SPECIAL_FUNCTIONS if dialect == "chlo" and op.name not in elementwise.FUNCTIONS else None


def _library_call(op: Op) -> Callable[..., object]:
    target = op.attrs["call_target_name"]
    routine = re.fullmatch(r"lapack_[sdcz](\w+?)(_ffi)?", target)
    if not routine:
        raise Unsupported("a call back into Python" if "callback" in target else f"the library call {target}")
    if routine[1] not in matrices.ROUTINES:
        raise Unsupported(matrices.OTHERS.get(routine[1], f"LAPACK's {routine[1]}"))
    if (size := max(op.operands[0].shape[-2:])) > _LARGEST_MATRIX:
        raise Unsupported(f"linear algebra on {size} rows")
    # LAPACK's options are letters, which JAX writes as their codes.
    letters = re.findall(r"(\w+) = (\d+) : ui8", op.attrs.get("mhlo.backend_config", ""))
    return matrices.batched(routine[1], {name: chr(int(code)) for name, code in letters})
