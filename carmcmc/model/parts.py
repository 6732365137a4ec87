"""What effects and sources boil down to: plain arrays and formulas, which are all that the engine and the
store ever see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from carmcmc.errors import InputError
from carmcmc.model.expression import Expression
from carmcmc.model.parameters import Declarations
from carmcmc.space.grid import Grid


@dataclass(frozen=True, eq=False)
class Term:
    """One fixed, symmetric matrix of a precision, and the formula that multiplies it."""

    weight: Expression
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Field:
    """An effect's values, with the prior ``N(0, Q^-1)``, where Q is the sum of the `terms`.

    Attributes
    ----------
    axes : dict
        The labels along each dimension of the values, which are flattened in that order.
    log_determinant : Expression
        Of Q, less a constant.
    graph : sparse array
        Which values are neighbours.
    element : int array
        For each cell, the value that enters its log intensity.
    bound : float or None
        No value's size exceeds it. The prior is cut off there, and not renormalised.
    """

    name: str
    axes: dict[str, pd.Index]
    terms: tuple[Term, ...]
    log_determinant: Expression
    graph: sparse.csr_array
    element: np.ndarray
    bound: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


@dataclass(frozen=True, eq=False)
class Observations:
    """Independent responses, each with the mean or the odds ``exposure * exp(log intensity)`` of one `site`.

    `exposure` has a row for each of its draws, and just one where it is known. `shape` is the family's own
    parameter, such as the dispersion.
    """

    name: str
    family: str
    site: np.ndarray
    response: np.ndarray
    trials: np.ndarray
    exposure: np.ndarray
    shape: Expression

    def exposure_order(self, seed: int, chain: int, chains: int) -> np.ndarray:
        """The draws of the exposure in the order that a chain uses them, over and over.

        The chains start evenly spaced along one shuffle. Sources with as many draws share it, since theirs
        may be joint draws.
        """
        count = len(self.exposure)
        return np.roll(np.random.default_rng(seed).permutation(count), -chain * count // chains)


@dataclass(frozen=True)
class Context:
    """What an effect or a source is built against."""

    grid: Grid
    declare: Declarations


def checked_name(name: Any) -> str:
    """A part's name, which becomes part of the names of parameters and of stored arrays."""
    if not (isinstance(name, str) and name.isidentifier() and name.isascii()) or name.startswith("_"):
        raise InputError(f"name={name!r} will not do. Use a letter, then letters, digits and underscores.")
    return name
