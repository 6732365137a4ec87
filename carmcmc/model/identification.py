"""Finds, before any sampling, the questions that the data cannot answer."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from carmcmc.errors import InputError, InputWarning
from carmcmc.model.coefficients import Coefficients
from carmcmc.model.parts import Observations
from carmcmc.model.priors import Flat, Prior


def check_identified(
    coefficients: Coefficients, sources: Sequence[Observations], priors: Mapping[str, Prior | float]
) -> None:
    """Warn where the prior alone will decide. If that prior is flat there is no posterior, which is an error."""

    def complain(problem: str, names: Sequence[str]) -> None:
        flat = [name for name in names if isinstance(priors[name], Flat)]
        if flat:
            raise InputError(f"{problem}, and the prior of {flat[0]} is Flat(). Give it a proper prior.")
        warnings.warn(f"{problem}, so the prior decides the answer.", InputWarning, stacklevel=4)

    sites = np.concatenate([np.zeros(0, int), *(source.site for source in sources)])
    names = np.array(coefficients.names)[coefficients.free]
    if not len(sites):
        if sources or any(isinstance(prior, Flat) for prior in priors.values()):
            complain("Every response is missing or has no exposure", list(priors))
        return
    if not any(source.response.any() for source in sources):
        complain("Every count is zero", list(priors))
    elif all(s.family == "binomial" and np.array_equal(s.response, s.trials) for s in sources):
        complain("Every trial is a success", list(priors))

    design = coefficients.design[:, coefficients.free]
    if tied := list(names[_dependent(design)]):
        raise InputError(
            f"The formula's terms are collinear: {', '.join(tied)}. One is constant, or a combination of the "
            "others, so no data could tell their coefficients apart. Drop one."
        )
    if tied := list(names[_dependent(design[np.unique(sites)])]):
        complain(
            f"Over the cells that have data, these terms are constant or collinear: {', '.join(tied)}", tied
        )


def _dependent(columns: np.ndarray) -> np.ndarray:
    """Which columns take part in a linear dependence."""
    if not columns.size:
        return np.zeros(columns.shape[1], bool)
    length = np.linalg.norm(columns, axis=0)
    _, sizes, directions = np.linalg.svd(np.linalg.qr(columns / np.where(length > 0, length, 1), mode="r"))
    return (np.abs(directions[np.count_nonzero(sizes > 1e-10) :]) > 1e-6).any(axis=0)
