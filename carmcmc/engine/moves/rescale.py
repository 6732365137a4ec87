"""Moves of the prior's parameters under which effects keep their size relative to their priors.

A flow is fitted near the mean. Where a parameter ranges widely, as it does when data are weak, it needs a move
that is right everywhere. A range also changes the shape of a field, in its smoothest modes above all, so those
are followed one by one.
"""

import numpy as np

from carmcmc import _kernels
from carmcmc.engine.approximation import Approximation
from carmcmc.engine.problem import Block, Problem

# A parameter needs this move if its sd is above the first, and its variance is the second times that with x held.
_WIDE, _SLOW = 0.15, 2.0
# It sizes an effect if one sd of it changes the log of a typical precision by this much.
_SIZING = 0.01
# A field's shape changes if its smoothest modes' precisions do by this much, in logs, beside a typical one's.
_RESHAPING = 0.3
# Modes are moved as if independent, which fails where the data inform more of them than this.
_INFORMED = 36
# A smaller field has too few modes to pin its shape.
_FEW_VALUES = 100


def _typical(problem: Problem, block: Block) -> np.ndarray:
    """The mean diagonal of each term, within an effect."""
    diagonals = np.zeros(len(problem.terms))
    diagonals[block.terms] = [term.matrix.diagonal().mean() for term in block.field.terms]
    return diagonals


def _prior_of_modes(problem: Problem, block: Block, modes: np.ndarray) -> np.ndarray:
    """v' S v, by copy of the last axis, mode and term."""
    cells = modes.shape[1]
    prior = np.zeros((block.field.size // cells, len(modes), len(problem.terms)))
    for copy, (k, term) in (
        (c, t) for c in range(len(prior)) for t in zip(block.terms, block.field.terms, strict=True)
    ):
        own = slice(copy * cells, (copy + 1) * cells)
        prior[copy, :, k] = np.einsum("mi,im->m", modes, term.matrix[own, own] @ modes.T)
    return prior


def _data_of_modes(
    approximation: Approximation, block: Block, modes: np.ndarray, intercept: int
) -> np.ndarray:
    """The likelihood's curvature and its slope at zero, by copy and mode. The intercept, if any, gives way."""
    problem, cells = approximation.problem, modes.shape[1]
    precision, gradient = approximation.likelihood()
    coupling, data = approximation.coupling, []
    level = np.eye(1, problem.size, max(intercept, 0))[0]
    pull = precision @ level + coupling @ (coupling.T @ level)
    for first in range(block.span.start, block.span.stop, cells):
        own = slice(first, first + cells)
        curvature = np.einsum("mi,im->m", modes, precision[own, own] @ modes.T)
        curvature += np.square(modes @ coupling[own]).sum(axis=1)
        slope = modes @ gradient[own]
        if intercept >= 0:
            share = modes @ pull[own] / pull[intercept]
            curvature, slope = curvature - share**2 * pull[intercept], slope - share * gradient[intercept]
        curvature = curvature.clip(0)
        data.append(np.column_stack([curvature, slope + curvature * (modes @ approximation.mean[own])]))
    return np.array(data)


def first_rescalings(problem: Problem) -> dict[str, np.ndarray]:
    held = np.setdiff1d(np.arange(len(problem.parameters)), problem.observed)
    return {"rescaled": held, "reshaped": np.zeros((0, 1 + len(problem.parameters)))}


def fit_rescalings(approximation: Approximation, draws: np.ndarray, intercept: int) -> dict[str, np.ndarray]:
    """The parameters that are `rescaled` alone; rows of an effect and a velocity that is `reshaped`; and the
    data of those effects' modes."""
    problem, variance, information = approximation.problem, draws.var(axis=0), approximation.information
    wide = np.setdiff1d(np.flatnonzero(variance > _WIDE**2), problem.observed)
    tuning = first_rescalings(problem) | {"rescaled": wide[(variance * np.diag(information))[wide] > _SLOW]}
    sizing = np.zeros(len(variance), bool)
    for b, block in enumerate(problem.blocks):
        typical = _typical(problem, block)
        growth = approximation.weight_slopes @ typical / (approximation.weights @ typical)
        sizing |= np.abs(growth) * np.sqrt(variance) > _SIZING
        sigma = max(
            block.parameters,
            key=lambda j: abs(growth[j]) * (_reshaping(approximation, block, j) < 1e-3),
            default=0,
        )
        for j in np.intersect1d(wide, block.parameters) if block.field.size > _FEW_VALUES else ():
            velocity = np.eye(len(variance))[j]
            if j != sigma and growth[sigma]:  # The ridge along which the roughness stays.
                velocity[sigma] = -growth[j] / growth[sigma]
            slow = variance[j] * (velocity @ information @ velocity) > _SLOW
            if not (slow and _reshaping(approximation, block, j) > _RESHAPING and len(problem.modes(b))):
                continue
            data = _data_of_modes(approximation, block, problem.modes(b), intercept)
            prior = _prior_of_modes(problem, block, problem.modes(b)) @ approximation.weights
            if np.sum(data[..., 0] / (data[..., 0] + prior)) < _INFORMED:
                tuning["reshaped"] = np.vstack([tuning["reshaped"], [b, *velocity]])
                tuning["rescaled"] = np.setdiff1d(tuning["rescaled"], j)
                tuning[f"modes_{b}"] = data
    return tuning | {"rescaled": tuning["rescaled"][sizing[tuning["rescaled"]]]}


def _reshaping(approximation: Approximation, block: Block, parameter: int) -> float:
    """How much a parameter changes the log precision of a flat pattern, beside that of a typical one."""
    if block.field.group is not None:
        return 0.0
    cells, flat = block.field.shape[-1], np.zeros(len(approximation.weights))
    flat[block.terms] = [term.matrix[:cells, :cells].sum() for term in block.field.terms]
    typical = np.zeros(len(flat))
    typical[block.terms] = [term.matrix.diagonal()[:cells].sum() for term in block.field.terms]
    weights, slopes = approximation.weights, approximation.weight_slopes[parameter]
    return float(abs(slopes @ flat / max(weights @ flat, 1e-300) - slopes @ typical / (weights @ typical)))


def rescale_moves(problem: Problem, tuning: dict[str, np.ndarray], period: int) -> dict[str, _kernels.Move]:
    """Flows do the everyday work for a size, so its move runs once in a `period`. A shape's runs every time."""
    moves, axes = {}, np.eye(len(problem.parameters))

    def made(velocity: np.ndarray, reshaped: int | None, step: float) -> _kernels.Move:
        effects = []
        for b, block in enumerate(problem.blocks):
            modes = None
            if b == reshaped:
                shapes = problem.modes(b)
                modes = shapes, _prior_of_modes(problem, block, shapes), tuning[f"modes_{b}"]
            if velocity[block.parameters].any():
                effects.append(
                    (block.span.start, block.span.stop, block.dimension, _typical(problem, block), modes)
                )
        return _kernels.Rescale(problem.target, velocity, effects, step=step).levelled(int(tuning["level"]))

    for j in tuning["rescaled"]:
        if any(j in block.parameters for block in problem.blocks):
            moves[f"rescale/{problem.parameters[j].name}"] = made(axes[j], None, 0.1).every(
                period, j % period
            )
    for i, (b, *velocity) in enumerate(tuning["reshaped"]):
        moves[f"reshape/{i}"] = made(np.array(velocity), int(b), 0.2)
    return moves
