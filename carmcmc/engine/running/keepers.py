"""Where a run's draws go: into memory, or into a store."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from carmcmc.engine.running import room
from carmcmc.errors import InputError
from carmcmc.model.model import Model
from carmcmc.store.reader import Checkpoint, Snapshot
from carmcmc.store.writer import Writer, create_store, writing

Shapes = Mapping[str, tuple[int, ...]]

_CHECKPOINT_SECONDS = 5.0
# Where checkpoints are slow they are spaced out, so that they take no more than this share of the time.
_CHECKPOINT_SHARE = 0.02


class NoRoom(InputError):
    """The draws that were asked for would not fit."""


def _bytes_per_draw(shapes: Shapes) -> int:
    return 8 * sum(map(math.prod, shapes.values()))


class InMemory:
    """Arrays (chain, draw, ...) that grow when more draws are asked for."""

    due = False

    def __init__(self, shapes: Shapes, chains: int) -> None:
        self._shapes, self._counts = shapes, [0] * chains
        self._arrays = {name: np.empty((chains, 0, *shape)) for name, shape in shapes.items()}

    def prepare(self, draws: int, checkpoint: Checkpoint) -> None:
        """Get ready to hold this many draws of each chain."""
        chains, held = len(self._counts), max(self._counts)
        needed, free = chains * draws * _bytes_per_draw(self._shapes), room.free_memory()
        refusal = NoRoom(
            f"{chains} chains of {draws:,} draws need {room.size_text(needed)}, which is more than the free "
            "memory. Give store='a/path.zarr' to keep them on disk, or take fewer draws with a larger thin."
        )
        if needed > free:
            raise refusal
        try:
            for name, old in self._arrays.items():
                new = np.empty((chains, draws, *old.shape[2:]))
                new[:, :held] = old[:, :held]
                self._arrays[name] = new
        except MemoryError:
            raise refusal from None

    @contextmanager
    def adding(self, chain: int, count: int, draws: Mapping[str, np.ndarray]) -> Iterator[None]:
        for name, values in draws.items():
            self._arrays[name][chain, count : count + len(values)] = values
            self._counts[chain] = count + len(values)
        yield

    def commit(self, checkpoint: Checkpoint) -> None:
        """Mark where the shorter chains end. Memory needs no more of a checkpoint."""
        for array in self._arrays.values():
            for chain, count in enumerate(self._counts):
                array[chain, count : max(self._counts)] = np.nan

    def arrays(self) -> Mapping[str, Any]:
        return {name: array[:, : max(self._counts)] for name, array in self._arrays.items()}

    def close(self) -> None:
        """The fit has the arrays, and nothing else is held."""


class InStore:
    """A store, which is not locked or touched until there is something to write.

    It stops being `sound` if a write fails or is cut short. What was written since the last checkpoint is then
    in doubt, so no later one may vouch for it.
    """

    def __init__(self, path: Path, model: Model, shapes: Shapes, snapshot: Snapshot | None) -> None:
        self._path, self._model, self._shapes, self._snapshot = path, model, shapes, snapshot
        self._writer: Writer | None = None
        self._new = snapshot is None
        self._stack, self._next, self.sound = ExitStack(), math.inf, True

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def prepare(self, draws: int, checkpoint: Checkpoint) -> None:
        """Get ready to hold this many draws of each chain, and record that they are wanted."""
        needed = sum(max(draws - count, 0) for count in checkpoint.counts) * _bytes_per_draw(self._shapes)
        if needed > (free := room.free_disk(self._path)):
            raise NoRoom(
                f"The draws need another {room.size_text(needed)}, but the disk of {self._path} has "
                f"{room.size_text(free)} free. Make room, or take fewer draws with a larger thin."
            )
        if self._snapshot is None:
            self._snapshot = create_store(self._path, self._model, self._shapes, checkpoint, draws)
        self._commit(checkpoint)

    @contextmanager
    def adding(self, chain: int, count: int, draws: Mapping[str, np.ndarray]) -> Iterator[None]:
        """Write draws after a chain's first `count`. The block must bring the chain's state up to them."""
        with self._writing() as writer:
            writer.append(chain, count, draws)
            yield

    def commit(self, checkpoint: Checkpoint) -> None:
        """Take a checkpoint, unless this run has nothing to tell the store."""
        if self._snapshot is not None and self.sound:
            last = self._snapshot.checkpoint
            # A run that was stopped in its last check has all its draws, and lacks only the verdict.
            verdict = last.info["status"] != checkpoint.info["status"] == "finished"
            if self._writer is not None or (verdict and last.goal == checkpoint.goal):
                self._commit(checkpoint)

    def arrays(self) -> Mapping[str, Any] | None:
        return self._snapshot.arrays() if self._snapshot is not None and self.sound else None

    def discard(self) -> None:
        """Take back a store that this run made and put nothing in."""
        if self._new and self._writer is not None:
            self.sound = False
            self._writer.vacate()

    def close(self) -> None:
        self._stack.close()

    def _commit(self, checkpoint: Checkpoint) -> None:
        with self._writing() as writer:
            began = time.monotonic()
            self._snapshot = writer.commit(checkpoint)
        now = time.monotonic()
        self._next = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_SHARE)

    @contextmanager
    def _writing(self) -> Iterator[Writer]:
        assert self._snapshot is not None
        self.sound = False
        try:
            self._writer = self._writer or self._stack.enter_context(writing(self._snapshot))
            yield self._writer
        except OSError as error:
            raise OSError(
                error.errno,
                f"Writing to the store failed: {error.strerror}. Its last checkpoint is safe. "
                f"Put that right, then carry on with cm.resume({str(self._path)!r})",
            ) from error
        self.sound = True
