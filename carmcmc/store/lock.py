"""One writer at a time."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from carmcmc.errors import InputError, warn
from carmcmc.store.files import PRIVATE

# A POSIX lock belongs to a process, so it does not keep out that process's other threads.
_held: set[tuple[int, Path]] = set()
_guard = threading.Lock()


def in_use(path: Path) -> InputError:
    return InputError(
        f"Another run is writing to the store at {path}. Wait for it or stop it, or use another path. "
        "cm.load reads the draws so far."
    )


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the right to write to a store. The system takes it back when the process dies, however it dies."""
    key = os.getpid(), path
    with ExitStack() as stack:
        with _guard:
            if key in _held:
                raise in_use(path)
            _held.add(key)
            stack.callback(_held.discard, key)
        try:
            (path / PRIVATE).mkdir(parents=True, exist_ok=True)
            file = stack.enter_context((path / PRIVATE / "lock").open("ab"))
        except OSError as error:
            raise InputError(
                f"The store at {path} cannot be written to: {error.strerror}. Choose a folder that can."
            ) from error
        try:
            _lock(file.fileno())
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise in_use(path) from None
            message = f"The file system of {path} has no locks. Take care that only one run writes there."
            warn(message)
        yield


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Not flock, which forked workers would inherit, and keep after this process was killed.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
