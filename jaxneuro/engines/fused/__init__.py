"""A compiler from traced JAX functions to SIMD code, in which each lane follows one parameter point.

Read it in this order: `program`; `translating`, `primitives` and `reading` (the input); `expansions`, `inlining` and
`complex_parts` (which leave fewer kinds of operation); `passes`, `builder` (the output), `tensors`, `lowering`;
the operations (`elementwise`, `indexing`, `updates`, `sorting`, `control`, `callbacks`); last, `target`, `drafts` and
`kernel`. For a GPU, `threads` and `pausing` take the place of `lowering`'s outer loop, and `ptx` that of `target`.
"""

from .frontend.translating import Translation, translate
from .gpu.ptx import DONE, Ptx, to_ptx
from .gpu.threads import WARP
from .kernel import Kernel, Native, cores
from .program import Unsupported

__all__ = ["DONE", "WARP", "Kernel", "Native", "Ptx", "Translation", "Unsupported", "cores", "to_ptx", "translate"]
