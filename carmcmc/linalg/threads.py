"""The use of cores: our own threads, with BLAS and OpenMP kept to one so that they do not fight."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
_MOST_THREADS = 4

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The function of each item, on a few threads. Items may be large, so they are drawn only as threads come free."""
    threads, results, running = min(usable_cores(), _MOST_THREADS), [], deque[Future[_Result]]()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                results.append(running.popleft().result())
        return results + [future.result() for future in running]


@cache
def _controller() -> ThreadpoolController:
    # Finding the loaded libraries takes milliseconds, far longer than a small solve.
    return ThreadpoolController()


def rescan_blas() -> None:
    """Look for BLAS libraries again at the next use. Call it after importing one."""
    _controller.cache_clear()


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run OpenMP's parallel regions on this thread alone.

    CHOLMOD asks for four threads by name, which overrides any limit on their number. They spin while they wait
    for each other, which on a busy machine costs several times the work itself.
    """
    libraries = [found.dynlib for found in _controller().select(user_api="openmp").lib_controllers]
    before = [
        (lib, lib.omp_get_max_active_levels())
        for lib in libraries
        if hasattr(lib, "omp_get_max_active_levels")
    ]
    try:
        for library, _ in before:
            library.omp_set_max_active_levels(0)
        yield
    finally:
        for library, levels in before:
            library.omp_set_max_active_levels(levels)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Run BLAS on one thread inside the block.

    The limit belongs to the whole process, so blocks are counted: the first thread in sets it, and the
    last one out puts back what the user had.
    """
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()
