"""The formula's coefficients, and their priors as one Gaussian with a correction."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from carmcmc.errors import InputError
from carmcmc.model.expression import coefficient, within
from carmcmc.model.formula import INTERCEPT
from carmcmc.model.parameters import Declarations
from carmcmc.model.priors import Flat, Normal, Prior

_INTERCEPT_SD, _SLOPE_SD = 5.0, 2.5


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Coefficients b, whose prior is that ``whitening @ [b, 1]`` is standard normal.

    A prior that is not normal is approximated here, and the difference joins the model's log prior. Those
    that are not `free` stay at their `start`. `design` has a row for each cell.
    """

    names: tuple[str, ...]
    design: np.ndarray
    whitening: np.ndarray
    start: np.ndarray
    free: np.ndarray


def build_coefficients(design: pd.DataFrame, declare: Declarations, level: float) -> Coefficients:
    """Declare a coefficient for each column. `level` is a rough overall log intensity.

    By default a slope's prior is scaled to its column, and the intercept's is on the log intensity at the
    average covariates. Then neither the unit nor the zero of a covariate matters.
    """
    names, columns = tuple(design.columns), design.to_numpy(float)
    count, mean = len(names), columns.mean(axis=0)
    spread = columns.std(axis=0) if INTERCEPT in names else np.sqrt((columns**2).mean(axis=0))
    whitening, start, free = np.zeros((count, count + 1)), np.zeros(count), np.ones(count, bool)
    for j, name in enumerate(names):
        if name == INTERCEPT:
            default = Normal(level, _INTERCEPT_SD)
        else:
            default = Normal(0, (_SLOPE_SD if INTERCEPT in names else 2 * _INTERCEPT_SD) / (spread[j] or 1))
        prior = declare.prior(name, default)
        if not isinstance(prior, Prior):
            start[j], free[j] = prior, False
            continue
        if prior.on is not None:
            raise InputError(f"The prior of {name} is {prior!r}, but a coefficient's prior takes no on=.")
        start[j] = np.clip(default.mean, *prior.quantile(np.array([1e-3, 1 - 1e-3])))
        if not isinstance(prior, Flat):
            centre, sd = _gaussian_part(name, j, prior, declare)
            whitening[j, j], whitening[j, count] = 1 / sd, -centre / sd
    if INTERCEPT in names and INTERCEPT not in declare.chosen:
        j = names.index(INTERCEPT)
        whitening[j, :count] = mean / _INTERCEPT_SD
        start[j] -= mean @ start - level
    return Coefficients(names, columns, whitening, start, free)


def _gaussian_part(name: str, index: int, prior: Prior, declare: Declarations) -> tuple[float, float]:
    low, below, centre, above, high = prior.quantile(special.ndtr(np.array([-np.inf, -1, 0, 1, np.inf])))
    sd = (above - below) / 2
    if not 1e-6 * abs(centre) < sd < np.inf:
        raise InputError(
            f"The prior of {name}, {prior!r}, is too narrow or too wide to compute with. "
            "Give a plain number to fix it, or Flat() to leave it to the data."
        )
    if not isinstance(prior, Normal):
        value = coefficient(index)
        gaussian = Normal(centre, sd).log_density(value)
        declare.log_prior.append(within(value, low, high) + prior.log_density(value) - gaussian)
    return centre, sd
