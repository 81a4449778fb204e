"""A compiler from traced JAX functions to SIMD code, in which each lane follows one parameter point.

## Reading order

1. `program`: the intermediate representation, of blocks, operations and variables.
2. `frontend/`, from a jaxpr to a program. `translating` takes over calls, loops and branches. `primitives` has JAX
   lower all else to StableHLO, which `reading` reads. `expansions` and `complex_parts` leave fewer kinds of operation.
3. `inlining`, `passes` and `arithmetic`: one block, simplified, in which each variable is uniform or varying.
4. `code/`, the means to write LLVM IR: `builder` for numbers and control flow, `tensors` and `scope` for arrays.
5. `lowering` walks the program, and takes the code for each operation from `operations/`. `lanes` chooses how many
   points go together. Where they take very different numbers of steps, `pooling` has their lanes refilled.
6. `target` compiles the text, at first perhaps as one of the `drafts`. `kernel` and `dispatch` run it on all cores.
7. `gpu/`: `threads` and `pausing` take the place of `lowering`'s loop over points, and `ptx` that of `target`.

## Adding an operation

An operation has its StableHLO name, and its attributes are in `op.attrs`. One that is in no table is a call back to
XLA, whose warning gives that name. Each kind is defined and listed in one file, and then serves both the CPU and the
GPU. `tests/engines/fused/test_callbacks.py` takes a few as examples of what is missing.

- Elementwise: add a function from `Value`s to a `Value` to `FUNCTIONS` in `operations/elementwise.py`.
- One that only moves data: add a function that reads one element of the result from the operands to `FORMULAS` in
  `operations/indexing.py`. If it may read an element more than once, name it in `REREADING` there too.
- One that builds its result piece by piece: add a function from the scope, the operation and its operands to the
  results to `STATEMENTS` in `operations/updates.py`. `control`, `sorting` and `callbacks` have such a table too.
- One that is written in JAX: have `expansion_for` in `frontend/expansions.py` return the function. A LAPACK routine
  needs only an entry in `matrices.ROUTINES`, and a complex function one in `complex_functions.FUNCTIONS`.

## Invariant

A point's result has the same bits whatever the number of lanes, its neighbours, and which scalar inputs vary. So the
engine decides every rounding itself, and LLVM is never allowed to reassociate or to fuse arithmetic.
"""

from .frontend.translating import Translation, translate
from .gpu.ptx import DONE, Ptx, to_ptx
from .gpu.threads import WARP
from .kernel import Kernel, Native
from .lanes import cores
from .program import Unsupported

__all__ = ["DONE", "WARP", "Kernel", "Native", "Ptx", "Translation", "Unsupported", "cores", "to_ptx", "translate"]
