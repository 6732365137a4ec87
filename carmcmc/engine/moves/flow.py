"""Moves of the parameters that carry the latent vector along.

With x held, a parameter such as sigma is known far more tightly than the data know it, so it creeps. Here x
follows ``dx = stretch * (x - mean) + d mean``: each value keeps its place within its own distribution as that
distribution shifts and widens.
"""

import numpy as np
from scipy import sparse

from carmcmc import _kernels
from carmcmc.engine.approximation import Approximation, conjugate_gradients
from carmcmc.engine.problem import Problem

# A flow slows to a halt over this many conditional sds before a bound.
_LAYER = 2.5
# A direction needs a flow if its posterior variance is this many times its variance with x held.
_SLOW = 2.0


def plain_walk(
    problem: Problem, velocity: np.ndarray, shift: np.ndarray, *, step: float, guided: bool
) -> _kernels.Move:
    """A walk of the parameters or the coefficients alone."""
    none = np.zeros(problem.size)
    return _kernels.Flow(problem.target, velocity, none, shift, none, step=step, guided=guided)


def layer_widths(approximation: Approximation) -> np.ndarray:
    stiffness = approximation.precision.diagonal() - approximation.wall
    return np.minimum(_LAYER / np.sqrt(np.maximum(stiffness, 1e-12)), approximation.problem.bound / 2)


def slow_velocities(approximation: Approximation, covariance: np.ndarray) -> np.ndarray:
    """The directions in the parameters that need a flow, a row each, of length one posterior sd."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 1e-12))
    slowness, turns = np.linalg.eigh(root.T @ approximation.information @ root)
    slow = (root @ turns).T[slowness > _SLOW]
    # The likelihood's parameters have no other move.
    alone = np.diag(np.linalg.norm(root, axis=1))[approximation.problem.observed]
    return np.concatenate([slow[::-1], alone])


def fit_flows(approximation: Approximation, velocities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each velocity, the stretch and the shift under which the log density changes least.

    For a Gaussian with precision P and covariance C, the variance of that change is least when
    ``(P * C + I) stretch = -diag(dP C)``, with ``*`` elementwise.
    """
    problem, precision = approximation.problem, approximation.precision
    stretches, shifts = np.zeros((2, len(velocities), problem.size))
    if not len(velocities):
        return stretches, shifts
    covariance = approximation.covariance_on(precision)
    coupling = precision * covariance
    # The rows of P * C sum to one exactly, so their excess is Monte Carlo error, which can be taken out.
    excess = coupling.sum(axis=1) - 1
    ties = _ties(problem)
    system = ties @ (coupling + sparse.diags_array(1 - excess)) @ ties.T
    diagonal = np.maximum(system.diagonal(), 1)
    for velocity, stretch, shift in zip(velocities, stretches, shifts, strict=True):
        drift, change = approximation.response(velocity)
        pull = change.diagonal() / np.maximum(precision.diagonal(), 1e-300) * excess - (
            change * covariance
        ).sum(axis=1)
        stretch[:] = (
            conjugate_gradients(system, ties @ pull, lambda residual: residual / diagonal, 1e-3) @ ties
        )
        shift[:] = drift - stretch * approximation.centre
    return stretches, shifts


def _ties(problem: Problem) -> sparse.csr_array:
    """A row for each stretch that is free to vary, marking the elements that share it."""
    moving = np.concatenate([problem.free, *(np.arange(b.span.start, b.span.stop) for b in problem.blocks)])
    group = problem.group[moving]
    labels, label = np.unique(np.where(group >= 0, -1 - group, moving), return_inverse=True)
    return sparse.csr_array((np.ones(len(moving)), (label, moving)), (len(labels), problem.size))
