"""The directions that the effects are moved along: single values, and bumps of every width."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from carmcmc.engine.hierarchy import hierarchy
from carmcmc.engine.moves.lines import Directions
from carmcmc.engine.problem import Block, Problem, canonical, shifted

# A bump is dropped where the level below would do its work in fewer sweeps than this.
_WORTHWHILE = 1.5


@dataclass(frozen=True)
class Layer:
    """The directions of one effect at one width, and what they are as `combinations` of the layer before."""

    name: str
    directions: Directions
    combinations: sparse.csr_array | None
    depth: int


def single_values(problem: Problem, block: Block) -> sparse.csr_array:
    """The finest directions that span an effect."""
    return shifted(sparse.eye_array(block.field.size, format="csr"), block.span.start, problem.size)


def all_layers(problem: Problem) -> list[Layer]:
    """Every effect's layers, finest first. They depend on the graphs alone."""
    layers = []
    for block in problem.blocks:
        name = block.field.name
        layers.append(Layer(f"{name}/0", Directions.along(problem, single_values(problem, block)), None, 0))
        for depth, level in enumerate(hierarchy(block.field.graph), 1):
            bumps = Directions.along(problem, shifted(level.bumps, block.span.start, problem.size))
            layers.append(Layer(f"{name}/{depth}", bumps, canonical(level.combinations), depth))
    return layers


def worthwhile(layers: list[Layer], stiffness: list[np.ndarray]) -> list[np.ndarray]:
    """Which directions of each layer to use. Where data pin the values down, bumps add nothing."""
    return [
        np.ones(len(own), bool)
        if layer.combinations is None
        else layer.combinations.power(2) @ below > _WORTHWHILE * own
        for layer, own, below in zip(layers, stiffness, [np.zeros(0), *stiffness], strict=False)
    ]
