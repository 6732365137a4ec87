"""Exposure, known or given as draws, in the order of a grid."""

from typing import Any

import numpy as np
import pandas as pd

from carmcmc.errors import InputError
from carmcmc.space.grid import Grid
from carmcmc.space.ids import refuse_repeats


def exposure_draws(grid: Grid, exposure: Any, what: str) -> np.ndarray:
    """An array (draws, cells), with one row if the exposure is known, and NaN for cells that it leaves out."""
    if exposure is None:
        return np.ones((1, len(grid)))
    ids = None
    if "cell" in getattr(exposure, "dims", ()) and exposure.ndim > 1:
        ids = exposure.indexes.get("cell")
        exposure = exposure.transpose(..., "cell").to_numpy()
    elif isinstance(exposure, pd.DataFrame):
        table = exposure.set_index("cell") if "cell" in exposure.columns else exposure
        ids, exposure = table.index, table.to_numpy().T
    elif not isinstance(exposure, np.ndarray) or exposure.ndim < 2:
        return grid.align(exposure, what=what)[None]
    if exposure.dtype.kind not in "iuf" or not exposure.size:
        raise InputError(f"{what} holds {exposure.size} values of type {exposure.dtype}. Give numbers.")
    draws = exposure.reshape(-1, exposure.shape[-1])
    if draws.dtype != np.float32:  # Thousands of draws are large, so single precision is left as it is.
        draws = draws.astype(np.float64, copy=False)
    if ids is None:
        if draws.shape[1] != len(grid):
            raise InputError(
                f"{what} has shape {exposure.shape}, but the grid has {len(grid):,} cells. "
                "Give draws of the exposure with the cells along the last axis."
            )
        return draws
    positions = grid.positions(ids, what=what)
    refuse_repeats(grid.ids[positions], what, "Give each cell once.")
    aligned = np.full((len(draws), len(grid)), np.nan, draws.dtype)
    aligned[:, positions] = draws
    return aligned
