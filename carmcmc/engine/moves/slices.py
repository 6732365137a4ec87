"""Moves of the prior's parameters with the latent vector held. They cost next to nothing."""

import numpy as np

from carmcmc.engine.problem import Problem

# Parameters that trade off, such as a Matern's sigma and range, get a move along their ridge if it is this much
# longer than their own axes let them go, in variance.
_RIDGE = 2.0
_LARGE = 1000  # Beside this many latent values, the moves are free.


def slice_velocities(problem: Problem, information: np.ndarray) -> np.ndarray:
    """Directions in the parameters, a row each, given their precision with the latent vector held."""
    held = np.setdiff1d(np.arange(len(problem.parameters)), problem.observed)
    information = information[np.ix_(held, held)] + 1e-2 * np.eye(len(held))
    scale = np.diag(information) ** -0.5
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    ridges = vectors.T[values < 1 / _RIDGE] * scale
    axes = np.eye(len(problem.parameters))[held]
    return np.concatenate([axes, ridges / np.linalg.norm(ridges, axis=1, keepdims=True) @ axes])


def slice_repeats(problem: Problem, velocities: np.ndarray) -> np.ndarray:
    """How often to move along each, in an iteration. One step crosses a skewed conditional slowly, and that of a
    share or a correlation is skewed."""
    skewed = np.array([parameter.kind != "positive" for parameter in problem.parameters], bool)
    return np.where(problem.size > _LARGE, 4, np.where(velocities[:, skewed].any(axis=1), 3, 1))
