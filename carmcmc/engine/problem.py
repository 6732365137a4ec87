"""A model as the samplers see it: one latent vector, scalar parameters, and sparse matrices between them.

    log density = scalars(parameters) - sum over terms of weight(parameters) * x' S x / 2 + log likelihood(A x)

The latent vector x holds the coefficients, then a constant 1, then each effect. Nothing from here on knows
which effects and sources these came from.
"""

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from carmcmc import _kernels
from carmcmc.engine.tape import record
from carmcmc.errors import InputError
from carmcmc.model.expression import expression, total
from carmcmc.model.model import Structure
from carmcmc.model.parts import Field


@dataclass(frozen=True)
class Block:
    """Where an effect lies in the latent vector, and which terms of the prior are its own."""

    field: Field
    span: slice
    terms: range


def kernel_path() -> str:
    """The fastest kernels for this CPU, unless the environment variable CARMCMC_KERNELS names others."""
    path = os.environ.get("CARMCMC_KERNELS") or _kernels.paths()[-1]
    if path not in _kernels.paths():
        raise InputError(
            f"CARMCMC_KERNELS is {path!r}, but this CPU runs only: {', '.join(_kernels.paths())}."
        )
    return path


def _whole_packs(count: int) -> int:
    return -(-count // _kernels.PACK) * _kernels.PACK


def canonical(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix with its entries in order.

    SciPy otherwise sorts them in place when it sees fit. In a matrix that chains share, that would be a race,
    and would change the rounding of sums, and so the draws.
    """
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    return matrix


def shifted(matrix: sparse.csr_array, first: int, width: int) -> sparse.csr_array:
    """The matrix with its columns moved along to start at `first`, in a matrix of this width."""
    return sparse.csr_array((matrix.data, matrix.indices + first, matrix.indptr), (matrix.shape[0], width))


class Problem:
    """The density of one model. It never changes, so all chains in a process share it."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.parameters, self.sources = structure, structure.parameters, structure.sources
        coefficients = structure.coefficients
        self.head = len(coefficients.names) + 1
        self.free = np.flatnonzero(coefficients.free)

        placed = [(0, sparse.csr_array(coefficients.whitening.T @ coefficients.whitening))]
        weights = [expression(1)]
        self.blocks: list[Block] = []
        self.size = _whole_packs(self.head)
        for field in structure.fields:
            terms = range(len(placed), len(placed) + len(field.terms))
            self.blocks.append(Block(field, slice(self.size, self.size + field.size), terms))
            placed += [(self.size, term.matrix) for term in field.terms]
            weights += [term.weight for term in field.terms]
            self.size += _whole_packs(field.size)
        self.terms = [canonical(self._embedded(first, matrix.copy())) for first, matrix in placed]

        self.bound, self.group = np.full(self.size, np.inf), np.full(self.size, -1)
        for block in self.blocks:
            self.bound[block.span] = block.field.bound or np.inf

        scalar = structure.log_prior + 0.5 * total(field.log_determinant for field in structure.fields)
        shapes = [source.shape for source in self.sources]
        self.reads_coefficients = bool(scalar.reads("coefficient"))
        #: The parameters that the likelihood reads. The others can be moved by looking at the prior alone.
        self.observed = sorted(total(shapes).reads("parameter"))

        rows, self.designs = [], []
        for source in self.sources:
            dense, effects = coefficients.design[source.site], self._effects_design(source.site)
            rows.append(
                (source.family, source.response, source.trials, effects, np.arange(self.head - 1), dense.T)
            )
            self.designs.append(canonical(effects + shifted(sparse.csr_array(dense), 0, self.size)))
        self.target = _kernels.Target(
            self.size,
            len(self.parameters),
            self.head,
            record([scalar, *weights, *shapes]),
            [
                (first, m.diagonal(), shifted(sparse.triu(m, 1, format="csr"), first, self.size))
                for first, m in placed
            ],
            rows,
            self.bound,
            self.group,
        )

    def _embedded(self, first: int, matrix: sparse.csr_array) -> sparse.csr_array:
        pointer = np.pad(matrix.indptr, (first, self.size - first - matrix.shape[0]), mode="edge")
        return sparse.csr_array((matrix.data, matrix.indices + first, pointer), (self.size, self.size))

    def _effects_design(self, sites: np.ndarray) -> sparse.csr_array:
        design = sparse.csr_array((len(sites), self.size))
        for block in self.blocks:
            columns = (block.span.start + block.field.element[sites]).astype(np.int32)
            design += sparse.csr_array(
                (np.ones(len(sites)), columns, np.arange(len(sites) + 1, dtype=np.int32)), design.shape
            )
        return design

    @cached_property
    def transposed_designs(self) -> list[sparse.csr_array]:
        return [canonical(design.T) for design in self.designs]

    @cached_property
    def uncertain(self) -> list[int]:
        """The sources whose exposure comes as draws."""
        return [s for s, source in enumerate(self.sources) if len(source.exposure) > 1]

    @cached_property
    def typical_exposures(self) -> list[np.ndarray]:
        return [source.exposure.mean(axis=0, dtype=float) for source in self.sources]

    def prior_product(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The weighted sum of the terms, times x."""
        return np.einsum("k,ki->i", weights, np.array([term @ x for term in self.terms]))

    def state(self, generator: np.ndarray) -> _kernels.State:
        """A kernel state with the typical exposures, which draws its random numbers from `generator`."""
        state = _kernels.State(self.target, kernel_path(), generator)
        for s, exposure in enumerate(self.typical_exposures):
            state.expose(s, exposure)
        return state

    def named(self, latent: np.ndarray, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """Rows of latent vectors and of sampled parameters, as the draws that the user sees."""
        names = self.structure.coefficients.names
        draws = {names[j]: latent[:, j] for j in self.free}
        draws |= {p.name: p.natural(parameters[:, j]) for j, p in enumerate(self.parameters)}
        return draws | {b.field.name: latent[:, b.span].reshape(-1, *b.field.shape) for b in self.blocks}
