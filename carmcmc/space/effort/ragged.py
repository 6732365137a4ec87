"""Rows that each stand for a varying number of items, without a loop over the rows."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

BATCH = 100_000


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item, its row and its rank in that row."""
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]


def batches(counts: np.ndarray) -> Iterator[slice]:
    """Runs of whole rows with about `BATCH` items each, which bounds the memory in use."""
    starts = np.flatnonzero(np.diff((np.cumsum(counts) - counts) // BATCH, prepend=-1))
    return (slice(*ends) for ends in pairwise([*starts, len(counts)]))
