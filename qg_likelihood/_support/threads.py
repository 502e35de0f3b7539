"""Spread blocks of NumPy work over threads without changing the result."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Block = TypeVar("Block")
Result = TypeVar("Result")

# The blocks are short NumPy calls, so more threads would only queue for the GIL.
MAX_THREADS = 8


def thread_count() -> int:
    """The CPUs this process may run on, capped by ``OMP_NUM_THREADS``."""
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    else:
        count = os.cpu_count() or 1
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if outermost.isdecimal() and int(outermost) > 0:
        count = min(count, int(outermost))
    return min(count, MAX_THREADS)


_libraries = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to the calling thread. It also serves as a decorator."""
    with _libraries().limit(limits=1):
        yield


def ordered_map(
    function: Callable[[Block], Result], blocks: Iterable[Block]
) -> Iterator[Result]:
    """Like `map`, on threads, holding only a few blocks at a time.

    Blocks are drawn and results are yielded in order, in the calling thread, so random
    draws and sums do not depend on the number of threads.
    """
    count = thread_count()
    if count == 1:
        yield from map(function, blocks)
        return
    # BLAS threads of their own would only compete with these.
    with one_blas_thread(), ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Result]] = deque()
        for block in blocks:
            pending.append(pool.submit(function, block))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
