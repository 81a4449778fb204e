"""Runs a program whose first stage depends on only some of the scanned inputs, once for each distinct set of them."""

import threading
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from .runs import Arrays, Progress, Run, joined

#: The most that is remembered of the first stage. It trades memory against running that stage again.
_MEMORY_BYTES = 2**28
#: About what Python's own objects take for each remembered point, beside its numbers.
_ENTRY_BYTES = 500


class Remembering:
    def __init__(self, early: Run, late: Run, chosen: Sequence[int], size: int) -> None:
        """`early` takes the `chosen` inputs. `late` takes those, then what `early` gave, then the others.

        It is given `size` points at a time.
        """
        self.early, self.late, self.chosen, self.size = early, late, chosen, size
        self.known: OrderedDict[bytes, Arrays] = OrderedDict()
        self.lock = threading.Lock()

    def _tables(self, rows: np.ndarray, progress: Progress) -> Arrays:
        keys = [row.tobytes() for row in rows]
        new = [i for i, key in enumerate(keys) if key not in self.known]
        if new:
            columns = [np.ascontiguousarray(rows[name][new]) for name in rows.dtype.names or ()]
            outputs = self.early(columns, len(new), lambda n: progress(0))
            self.known.update((keys[i], [np.array(x[j]) for x in outputs]) for j, i in enumerate(new))
        tables = [np.stack(parts) for parts in zip(*(self.known[key] for key in keys), strict=True)]
        while len(self.known) * (_ENTRY_BYTES + sum(table[0].nbytes for table in tables)) > _MEMORY_BYTES:
            self.known.popitem()  # the grid comes round again from its start, so the oldest are worth most
        return tables

    def __call__(self, scanned: Sequence[np.ndarray], count: int, progress: Progress) -> Arrays:
        chosen, others = [scanned[i] for i in self.chosen], [x for i, x in enumerate(scanned) if i not in self.chosen]
        # Points with the same chosen values get the same code. Renumbering after each column keeps it below `count`.
        codes = np.zeros(count, int)
        for column in chosen:
            _, first, codes = np.unique(
                codes * count + np.unique(column, return_inverse=True)[1], return_index=True, return_inverse=True
            )
        with self.lock:
            tables = self._tables(np.rec.fromarrays([column[first] for column in chosen]), progress)
        parts = []
        for start in range(0, count, self.size):
            cut = slice(start, start + self.size)
            inputs = [*(x[cut] for x in chosen), *(table[codes[cut]] for table in tables), *(x[cut] for x in others)]
            parts.append(self.late(inputs, len(codes[cut]), progress))
        return joined(parts)
