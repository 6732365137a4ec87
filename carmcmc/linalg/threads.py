"""Keeps BLAS to one thread, so that it does not fight the chains for cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@cache
def _controller() -> ThreadpoolController:
    # Finding the loaded libraries takes milliseconds, far longer than a small solve.
    return ThreadpoolController()


def rescan_blas() -> None:
    """Look for BLAS libraries again at the next use. Call it after importing one."""
    _controller.cache_clear()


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
