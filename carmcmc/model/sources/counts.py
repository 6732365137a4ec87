"""A response for each cell."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from carmcmc.errors import InputError
from carmcmc.model.expression import expression
from carmcmc.model.parts import Context, Observations, checked_name
from carmcmc.model.priors import Normal
from carmcmc.model.sources.base import Source
from carmcmc.model.sources.exposure import exposure_draws
from carmcmc.space.checks import show

_FAMILIES = {
    "poisson": "poisson",
    "negative_binomial": "negative_binomial",
    "bernoulli": "binomial",
    "binomial": "binomial",
}
_SPELLINGS = dict.fromkeys(["nb", "negbin", "nbinom", "negbinomial", "negativebinomial"], "negative_binomial")
# The likelihood is a difference of terms this large, and must keep its digits.
_LARGEST = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Source):
    """Counts by cell, with mean ``exposure * intensity``.

    Parameters
    ----------
    y : Series or array
        By cell id, or in the grid's order. NaN is missing, as is a cell that a Series leaves out.
    exposure : number, Series or array, optional
        The effort behind each count; by default 1. Give ``grid.area`` to make the intensity a density. If it is
        uncertain, give draws: an array with the cells along its last axis, a DataArray with a ``cell``
        dimension, or a DataFrame by cell with a column for each draw. The fit then averages the posteriors
        that they lead to, and the counts do not revise them.
    family : {"poisson", "negative_binomial", "bernoulli", "binomial"}
        The negative binomial has variance ``mu + mu**2 / dispersion``, with ``<name>_dispersion`` a parameter.
        In the last two, ``exposure * intensity`` is the odds of a success.
    trials : number, Series or array
        For the binomial family, the number of trials in each cell.
    name : str
    """

    y: Any
    _: KW_ONLY
    exposure: Any = None
    family: str = "poisson"
    trials: Any = None
    name: str = "counts"

    def __post_init__(self) -> None:
        checked_name(self.name)
        family = str(self.family).lower().replace("-", "_").replace(" ", "_")
        family = _SPELLINGS.get(family, family)
        if family not in _FAMILIES:
            raise InputError(f"family is {self.family!r}. Use one of: {', '.join(map(repr, _FAMILIES))}.")
        object.__setattr__(self, "family", family)
        if family == "binomial" and self.trials is None:
            raise InputError("The binomial family needs trials=, the number of trials in each cell.")
        if family != "binomial" and self.trials is not None:
            raise InputError(f"trials= is for family='binomial', not {family!r}. Did you mean exposure=?")

    def __repr__(self) -> str:
        return f"Counts(family={self.family!r}, name={self.name!r})"

    def _build(self, context: Context) -> Observations:
        grid = context.grid
        y = grid.align(self.y, what=self.name)
        trials = grid.align(1 if self.trials is None else self.trials, what=f"the trials of {self.name}")
        exposure = exposure_draws(grid, self.exposure, f"the exposure of {self.name}")
        seen, least, most = ~np.isnan(y), exposure.min(axis=0), exposure.max(axis=0)

        def refuse(bad: np.ndarray, values: np.ndarray, what: str, remedy: str) -> None:
            cells = np.flatnonzero(bad & seen)
            if len(cells):
                others = f" (and {len(cells) - 1:,} more like it)" * (len(cells) > 1)
                raise InputError(
                    f"In {self.name}, cell {show(grid.ids[cells[0]])} has {what} {values[cells[0]]:g}{others}. {remedy}"
                )

        refuse(
            ~_whole(y), y, "the count", "Counts are whole numbers from 0 to 1e12; NaN marks a missing one."
        )
        refuse(
            ~(least >= 0), least, "a count, but the exposure", "Give it an exposure, or make the count NaN."
        )
        refuse(np.isinf(most), most, "the exposure", "Give a finite one.")
        refuse((least == 0) & (y > 0), y, "no exposure, but the count", "Give it one, or make the count NaN.")
        informative = seen & (most > 0)
        if _FAMILIES[self.family] == "binomial":
            refuse(~_whole(trials), trials, "the number of trials", "Give a whole number, 0 or more.")
            remedy = "Give 0 or 1." if self.trials is None else "That is more than its trials."
            refuse(y > trials, y, "the count", remedy)
            informative &= trials > 0

        shape = expression(1)
        if self.family == "negative_binomial":
            name = f"{self.name}_dispersion"
            shape = context.declare.parameter(name, "positive", Normal(1, 2, on="log"), typical=2).natural
        site = np.flatnonzero(informative)
        family = _FAMILIES[self.family]
        return Observations(
            self.name, family, site, y[site], trials[site], exposure.take(site, axis=1), shape
        )


def _whole(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values <= _LARGEST) & (values == np.round(values))
