"""The formula's coefficients, and their priors as one Gaussian with a correction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from carmcmc.errors import InputError
from carmcmc.model.expression import coefficient, within
from carmcmc.model.formula import INTERCEPT
from carmcmc.model.parameters import Declarations
from carmcmc.model.parts import Observations
from carmcmc.model.priors import Flat, Normal, Prior

_INTERCEPT_SD, _SLOPE_SD = 5.0, 2.5


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Coefficients b, whose prior is that ``whitening @ [b, 1]`` is standard normal.

    A prior that is not normal is approximated here, and the difference joins the model's log prior. Those
    that are not `free` stay at their `start`. The intensity's come first, and `design` has a column for
    each of those and a row for each site. The sources' own follow.
    """

    names: tuple[str, ...]
    design: np.ndarray
    whitening: np.ndarray
    start: np.ndarray
    free: np.ndarray

    def of(self, source: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients that enter a source's rows, and their columns."""
        index = np.array([*range(self.design.shape[1]), *map(self.names.index, source.own)], int)
        return index, np.column_stack([self.design[source.site], *source.own.values()])


def build_coefficients(
    design: pd.DataFrame, sources: Sequence[Observations], declare: Declarations, level: float, scale: float
) -> Coefficients:
    """Declare a coefficient for each column, given the rough `level` and `scale` of the linear predictor.

    By default a slope's prior is scaled to its column, and the intercept's is on the log intensity at the
    average covariates. Then neither the unit nor the zero of a covariate matters.
    """
    columns = design.to_numpy(float)
    named = [*zip(design.columns, columns.T, strict=True), *(item for s in sources for item in s.own.items())]
    names, count = tuple(name for name, _ in named), len(named)
    mean = np.pad(columns.mean(axis=0), (0, count - columns.shape[1]))
    whitening, start, free = np.zeros((count, count + 1)), np.zeros(count), np.ones(count, bool)
    for j, (name, column) in enumerate(named):
        if name == INTERCEPT:
            default = Normal(level, _INTERCEPT_SD * scale)
        elif INTERCEPT not in names:  # Then the columns carry the level as well.
            size = np.sqrt(np.mean(column**2)) if column.any() else 1
            default = Normal(0, (_INTERCEPT_SD * scale + 2 * abs(level)) / size)
        else:
            varies = len(column) and np.ptp(column) > 0
            default = Normal(0, scale * (_SLOPE_SD / column.std() if varies else _INTERCEPT_SD))
        prior = declare.prior(name, default)
        if not isinstance(prior, Prior):
            start[j], free[j] = prior, False
            continue
        if prior.on is not None:
            raise InputError(f"The prior of {name} is {prior!r}, but a coefficient's prior takes no on=.")
        start[j] = np.clip(default.mean, *prior._quantile(np.array([1e-3, 1 - 1e-3])))
        if not isinstance(prior, Flat):
            centre, sd = _gaussian_part(name, j, prior, declare)
            whitening[j, j], whitening[j, count] = 1 / sd, -centre / sd
    if INTERCEPT in names and INTERCEPT not in declare.chosen:
        j = names.index(INTERCEPT)
        whitening[j, :count] = mean / (_INTERCEPT_SD * scale)
        start[j] -= mean @ start - level
    return Coefficients(names, columns, whitening, start, free)


def _gaussian_part(name: str, index: int, prior: Prior, declare: Declarations) -> tuple[float, float]:
    low, below, centre, above, high = prior._quantile(special.ndtr(np.array([-np.inf, -1, 0, 1, np.inf])))
    sd = (above - below) / 2
    if not 1e-6 * abs(centre) < sd < np.inf:
        raise InputError(
            f"The prior of {name}, {prior!r}, is too narrow or too wide to compute with. "
            "Give a plain number to fix it, or Flat() to leave it to the data."
        )
    if not isinstance(prior, Normal):
        value = coefficient(index)
        gaussian = Normal(centre, sd)._log_density(value)
        declare.log_prior.append(within(value, low, high) + prior._log_density(value) - gaussian)
    return centre, sd
