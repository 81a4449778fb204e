"""A compiled program, and running it on all cores."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.compilation import compiling
from ..runs import Arrays, Progress
from . import dispatch, drafts, passes, pooling
from .frontend.translating import Translation
from .lanes import FEWEST_LANES, MOST_LANES, choose_lanes, cores, widest
from .lowering import Source, TooMuchScratch, lower
from .operations import callbacks
from .program import Block, Unsupported, Var
from .target import Target

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
#: A kernel that calls back in a loop gets so many threads. More would only wait for Python's global lock.
_CALLBACK_THREADS = 2
#: A scan of up to so many points usually takes longer to compile than to run. One of more would use up a draft's
#: allowance of work, unless its kernel is so small that optimising is quick anyway.
FEW_POINTS = 1024


@dataclass(frozen=True)
class Layout:
    """How a kernel's varying inputs and its outputs lie in memory: by group of points, then element, then lane."""

    inputs: list[Var]
    outputs: list[Var]
    lanes: int
    #: Whether it has fewer lanes than would be fastest, so as to compile sooner.
    is_narrow: bool = False

    def arrays(self, args: Sequence[np.ndarray], count: int) -> tuple[Arrays, Arrays]:
        """The inputs, and room for the outputs, as the kernel lays them out."""
        lanes, groups = self.lanes, math.ceil(count / self.lanes)
        inputs = []
        for var, arg in zip(self.inputs, args, strict=True):
            if var.paired:
                arg = np.stack([np.real(arg), np.imag(arg)], axis=-1)
            if np.shape(arg) != ((count, *var.shape) if var.varying else var.shape):
                raise ValueError(f"the kernel was not compiled for an argument of shape {np.shape(arg)}")
            if var.varying:
                if count % lanes:  # spare lanes repeat the last point
                    arg = np.concatenate([arg, np.repeat(arg[-1:], groups * lanes - count, axis=0)])
                arg = arg.reshape(groups, lanes, var.size).swapaxes(1, 2)
            inputs.append(np.require(arg, var.dtype, ["C", "A"]))
        return inputs, self.room(count)

    def room(self, count: int) -> Arrays:
        return [np.empty((math.ceil(count / self.lanes), var.size, self.lanes), var.dtype) for var in self.outputs]

    def results(self, outputs: Arrays, count: int) -> Arrays:
        def by_point(var: Var, output: np.ndarray) -> np.ndarray:
            x = output.swapaxes(1, 2).reshape(len(output) * self.lanes, *var.shape)[:count]
            return np.ascontiguousarray(x).view(f"c{2 * x.itemsize}")[..., 0] if var.paired else x

        return [by_point(var, output) for var, output in zip(self.outputs, outputs, strict=True)]


def prepared(function: Translation, varying: Sequence[bool]) -> tuple[list[Var], Block, Block]:
    """The inputs of a function of one point, what it does once, and what it does for each point."""
    main = function.main()
    return main.args, *passes.prepare(main, list(varying))


class Code(NamedTuple):
    object_file: bytes
    is_draft: bool


class Native:
    """Source that is compiled for a CPU."""

    #: How many threads share a call. By default, one for each core.
    threads: int | None = None

    def __init__(
        self,
        source: Source,
        layout: Layout,
        target: Target | None = None,
        code: Code | None = None,
        draft: bool = False,
    ) -> None:
        """`code` is given if the source has been compiled for this target. Otherwise it may begin as a `draft`."""
        self.source, self.layout, self.lanes, self._target = source, layout, layout.lanes, target or Target.host()
        self._lock, self._loaded = threading.Lock(), list[object]()
        self._work_left = drafts.WORK_PER_LINE * source.text.count("\n")
        #: It is given the code that replaces a draft.
        self.keep: Callable[[Code], None] = lambda code: None
        draft = draft and self._target.has_drafts
        self._load(code or Code(self._target.compile(source.text, self.lanes, draft), draft))
        #: Why it calls back, for each operation, and whether it does so in a loop.
        self.called_back: list[tuple[Unsupported, bool]] = []

    def _load(self, code: Code) -> None:
        address, owner = self._target.load(code.object_file)
        self._loaded.append(owner)  # a draft stays in memory, since another thread may still be in it
        self._entry, self.code = _ENTRY(address), code

    def optimise(self) -> None:
        """Replaces a draft."""
        with self._lock:
            if self.code.is_draft:
                self._load(Code(compiling(self._target.compile)(self.source.text, self.lanes), is_draft=False))
                self.keep(self.code)

    def connect(self, function: Translation) -> None:
        """Compiles the operations that it hands to XLA, and gives it their addresses."""
        sites = [(site, function.callbacks[site.number]) for site in self.source.sites]
        self._callbacks = [callbacks.connect(site, callback, self.lanes) for site, callback in sites]
        self.called_back = [(callback.reason, site.in_loop) for site, callback in sites]
        if any(site.in_loop for site, _ in sites):
            self.threads = min(cores(), _CALLBACK_THREADS)

    def __reduce__(self) -> tuple[type["Native"], tuple[Source, Layout]]:
        """It is compiled again where it arrives, for the processor there."""
        for reason, _ in self.called_back:  # the addresses mean nothing there
            raise reason
        return Native, (self.source, self.layout)

    def __call__(self, args: Sequence[np.ndarray], count: int, progress: Progress = lambda n: None) -> Arrays:
        """The outputs at `count` points. Varying arguments and all outputs have the point as first axis."""
        inputs, outputs = self.layout.arrays(args, count)
        lanes, pool = self.lanes, self.source.pool
        threads = max(min(self.threads or cores(), math.ceil(count / lanes)), 1)
        scratches = [dispatch.Scratch(self.source.scratch_bytes) for _ in range(threads)]
        if pool:
            order, ends = dispatch.deal(count, lanes, pool, threads)
            inputs = [x[order] if var.varying else x for var, x in zip(self.layout.inputs, inputs, strict=True)]
        pointers = np.array([array.ctypes.data for array in (*inputs, *outputs, *self.source.tables)], np.uintp)
        work = functools.partial(self._run, pointers.ctypes.data)
        if pool:
            dispatch.in_pools(work, count, ends, scratches, progress)
            return self.layout.results([x[np.argsort(order)] for x in outputs], count)
        dispatch.in_turns(work, count, lanes, scratches, progress)
        return self.layout.results(outputs, count)

    def _run(self, arrays: int, start: int, stop: int, scratch: int) -> None:
        counter = ctypes.c_int64.from_address(scratch - drafts.COUNTER_BYTES)
        counter.value = allowed = max(self._work_left, 0)
        self._entry(arrays, start, stop, scratch)
        callbacks.raise_if_failed()
        self._work_left -= allowed - counter.value  # threads may miss each other's share, which only delays optimising
        if counter.value < 0:
            self.optimise()
            self._run(arrays, start, stop, scratch)


class Kernel(Native):
    """A function of one point, compiled for up to about `most` points. Each SIMD lane is a point."""

    def __init__(
        self,
        function: Translation,
        varying: Sequence[bool],
        target: Target | None = None,
        lanes: int | None = None,
        most: int = 2**20,
        draft: bool = False,
    ) -> None:
        inputs, once, per_point = prepared(function, varying)
        target = target or Target.host()
        soon, fast = (lanes, lanes) if lanes else choose_lanes(per_point, most, target)
        wanted = soon if most <= FEW_POINTS else fast
        pooled = widest(most) == MOST_LANES and pooling.is_worth_pooling(per_point)  # several vectors for each core
        for lanes in dict.fromkeys((wanted, soon)):
            with suppress(TooMuchScratch):
                source = lower(inputs, once, per_point, lanes, pooled, target.has_fma)
                break
        else:
            source = lower(inputs, once, per_point, lanes := FEWEST_LANES, False, target.has_fma)
        layout = Layout(inputs, per_point.results, lanes, is_narrow=lanes == wanted < fast)
        super().__init__(source, layout, target, draft=draft)
        self.connect(function)
