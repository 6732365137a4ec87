"""The default sampler: which moves it makes, and what it learns about them in warm-up."""

import numpy as np
from scipy import sparse

from carmcmc import _kernels
from carmcmc.engine.approximation import Approximation, orthonormal
from carmcmc.engine.dictionary import Layer, worthwhile
from carmcmc.engine.moves.flow import fit_flows, layer_widths, slow_velocities
from carmcmc.engine.moves.lines import Directions, line_moves
from carmcmc.engine.problem import Problem, shifted

Tuning = dict[str, np.ndarray]
Moves = dict[str, _kernels.Move]

# Over-relaxation speeds up means and slows squares, and makes a skewed conditional's tail sticky.
_FREE_RELAXATION = -0.4
# One iteration in this many moves a layer, by its depth. The cells mix faster than the parameters do.
_PERIODS = (1, 4, 2)


def first_tuning(problem: Problem, layers: list[Layer]) -> Tuning:
    """What is known before there are any draws."""
    design = problem.structure.coefficients.design[:, problem.free]
    plain = np.zeros((len(problem.free), problem.head))
    plain[:, problem.free] = orthonormal(np.eye(len(problem.free)), design.T @ design)
    velocities = 0.3 * np.eye(len(problem.parameters))[problem.observed]
    return {
        "used": np.ones(sum(len(layer.directions) for layer in layers), bool),
        "plain": plain,
        "yielding": np.zeros((0, problem.size)),
        "velocity": velocities,
        "stretch": np.zeros((len(velocities), problem.size)),
        "shift": np.zeros((len(velocities), problem.size)),
        "layer": np.zeros(problem.size),
        "rescaled": np.setdiff1d(np.arange(len(problem.parameters)), problem.observed),
    }


def retune(approximation: Approximation, covariance: np.ndarray) -> Tuning:
    """Fit the moves to an approximation, and to the `covariance` of the parameters."""
    problem = approximation.problem
    velocities = slow_velocities(approximation, covariance)
    stretches, shifts = fit_flows(approximation, velocities)
    plain = np.eye(problem.head)[problem.free]
    variance = np.diag(covariance)
    # A flow is fitted near the mean. Where a parameter ranges widely, it needs a move that is right everywhere.
    wide = (variance > 0.15**2) & (variance * np.diag(approximation.information) > 2)
    return {
        "used": np.concatenate(
            [np.zeros(0, bool), *worthwhile(approximation.layers, approximation.stiffness)]
        ),
        "plain": orthonormal(plain, approximation.precision[problem.free][:, problem.free].toarray()),
        "yielding": approximation.coefficient_directions[: None if problem.blocks else 0],
        "velocity": velocities,
        "stretch": stretches,
        "shift": shifts,
        "layer": layer_widths(approximation),
        "rescaled": np.setdiff1d(np.flatnonzero(wide), problem.observed),
    }


def _unit_height(problem: Problem, directions: sparse.csr_array) -> Directions:
    """The directions scaled to change no log intensity and no effect by more than 1, as the proposals assume."""
    parts = [directions[:, problem.head :], *(directions @ design for design in problem.transposed_designs)]
    height = abs(sparse.hstack(parts, format="csr")).max(axis=1).toarray()
    return Directions.along(problem, sparse.diags_array(1 / np.where(height > 0, height, 1)) @ directions)


def _flow(
    problem: Problem, tuning: Tuning, velocity: np.ndarray, stretch: np.ndarray, shift: np.ndarray
) -> _kernels.Move:
    return _kernels.Flow(problem.target, velocity, stretch, shift, tuning["layer"], step=0.7, guided=True)


def latent_moves(problem: Problem, layers: list[Layer], tuning: Tuning) -> Moves:
    """The moves of the effects and the coefficients."""
    moves: Moves = {}

    def add(name: str, made: list[_kernels.Move], period: int = 1, phase: int = 0) -> None:
        moves.update({f"{name}/{i}": move.every(period, phase % period) for i, move in enumerate(made)})

    used = np.split(tuning["used"], np.cumsum([len(layer.directions) for layer in layers]))
    for layer, chosen in reversed(list(zip(layers, used, strict=False))):
        if chosen.any():
            directions = layer.directions if chosen.all() else layer.directions[np.flatnonzero(chosen)]
            period = _PERIODS[min(layer.depth, len(_PERIODS) - 1)]
            add(layer.name, line_moves(problem, directions, 0, _FREE_RELAXATION), period, layer.depth)
    yielding = tuning["yielding"]
    if len(problem.free):
        plain = _unit_height(problem, shifted(sparse.csr_array(tuning["plain"]), 0, problem.size))
        add("plain", line_moves(problem, plain, 0, 0), 8 if len(yielding) else 1)
    if len(yielding) and np.isinf(problem.bound).all():
        add("yielding", line_moves(problem, _unit_height(problem, sparse.csr_array(yielding)), 0, 0))
    elif len(yielding):
        still, none = np.zeros(len(problem.parameters)), np.zeros(problem.size)
        add("yielding", [_flow(problem, tuning, still, none, direction) for direction in yielding])
    return moves


def auto_moves(problem: Problem, layers: list[Layer], tuning: Tuning) -> Moves:
    """One iteration's moves, in order."""
    moves = latent_moves(problem, layers, tuning)
    for j, parameter in enumerate(problem.parameters):
        if j not in problem.observed:
            moves[f"slice/{parameter.name}"] = _kernels.Slice(problem.target, j, step=0.5)
    for i, flow in enumerate(zip(tuning["velocity"], tuning["stretch"], tuning["shift"], strict=True)):
        moves[f"flow/{i}"] = _flow(problem, tuning, *flow)
    for j in tuning["rescaled"]:
        blocks = [
            (block.span.start, block.span.stop, block.terms[0], block.field.size)
            for block in problem.blocks
            if j in block.field.terms[0].weight.reads("parameter")
        ]
        if blocks:
            moves[f"rescale/{problem.parameters[j].name}"] = _kernels.Rescale(
                problem.target, j, blocks, step=0.1
            )
    return moves
