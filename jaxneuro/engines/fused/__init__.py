"""A compiler from StableHLO to SIMD code, in which each lane follows one parameter point.

Read it in this order: `program` (the input), `passes`, `builder` (the output), `tensors`, `lowering`,
then the operations (`elementwise`, `indexing`, `updates`, `control`), and last `target` and `kernel`.
`ptx` and `cuda` are their counterparts for a GPU.
"""

from .cuda import CudaKernel
from .kernel import Kernel, cores
from .program import Unsupported

__all__ = ["CudaKernel", "Kernel", "Unsupported", "cores"]
