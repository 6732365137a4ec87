"""A fit into a store, and out of one."""

import copy
import math
import os
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path

from carmcmc.errors import InputError
from carmcmc.posterior.blocks import BLOCK_VALUES, spans
from carmcmc.posterior.fit import Fit
from carmcmc.store.draws import StoredDraws
from carmcmc.store.files import flush, local_path
from carmcmc.store.lock import locked
from carmcmc.store.reader import Checkpoint, is_store, is_vacant, read_store
from carmcmc.store.writer import create_store, writing

# A store of more values than this has each file checked when it is first read, so that opening it is quick.
_CHECKED_AT_ONCE = 1 << 25


def load(path: str | PathLike[str]) -> Fit:
    """Open a store that `sample` or `Fit.save` wrote. The draws stay on disk, and are read as needed.

    A run that is unfinished, or still going, gives the draws that every chain had at its last checkpoint.
    Nothing in a store is run as code.
    """
    snapshot = read_store(local_path(path))
    arrays, run = snapshot.arrays(), snapshot.checkpoint
    small = sum(math.prod(array.shape) for array in arrays.values()) <= _CHECKED_AT_ONCE
    for array in arrays.values():
        array.check(contents=small)
    return Fit(snapshot.model, arrays, (len(run.counts), run.length), copy.deepcopy(run.info), run)


def save(fit: Fit, path: str | PathLike[str], *, overwrite: bool) -> None:
    """Write a fit to a new store. What was at the path stays until the new one is whole."""
    target = local_path(path)
    homes = [
        array for array in fit._arrays.values() if isinstance(array, StoredDraws) and array.store == target
    ]
    if homes:
        for array in homes:
            array.check(contents=True)
        return
    occupied = not is_vacant(target)
    if occupied and not is_store(target):
        raise InputError(f"{target} is not a carmcmc store, so it is never overwritten. Give another path.")
    if occupied and not overwrite:
        raise InputError(f"There is already a store at {target}. Give another path, or overwrite=True.")
    try:
        with ExitStack() as stack:
            if is_store(target):
                stack.enter_context(locked(target))
            target.parent.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(".partial", f"{target.name}.", target.parent))
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            _write(fit, scratch / "new")
            _swap(scratch / "new", target, scratch / "old")
    except OSError as error:
        raise InputError(
            f"The fit could not be saved at {target}: {error.strerror}. Nothing was changed. Try another path."
        ) from error


def _write(fit: Fit, path: Path) -> None:
    chains, draws = fit.shape
    # A fit that no run made has no chains to carry on.
    run = fit._run or Checkpoint({}, {}, fit.info, [draws] * chains, draws, [None] * chains, state_version=0)
    shapes = {name: tuple(array.shape[2:]) for name, array in fit._arrays.items()}
    empty = replace(run, counts=[0] * chains, length=0, states=[None] * chains)
    with writing(create_store(path, fit.model, shapes, empty, max(run.counts))) as writer:
        for name, array in fit._arrays.items():
            for chain, count in enumerate(run.counts):
                for span in spans(count, max(BLOCK_VALUES // math.prod(shapes[name]), 1)):
                    writer.append(chain, span.start, {name: array[chain, span]})
        writer.commit(run)


def _swap(new: Path, target: Path, aside: Path) -> None:
    try:
        if target.exists():
            os.rename(target, aside)
        os.rename(new, target)
    finally:
        if aside.exists() and not target.exists():
            os.rename(aside, target)
    flush(target.parent)
