"""The proper conditional autoregressive effect."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import sparse

from carmcmc.errors import InputError
from carmcmc.linalg.determinant import determinant_table
from carmcmc.model.effects.base import Effect
from carmcmc.model.expression import exp, expression, lookup, softplus
from carmcmc.model.parts import Context, Field, Term, checked_name
from carmcmc.model.priors import HalfNormal, Normal

# In logit rho: 81 steps of 0.4. The far end is a range of some ten thousand cells.
TABLE_LIMITS = (-12.2, 20.2)


@dataclass(frozen=True, kw_only=True)
class CAR(Effect):
    """A field with precision ``(D - rho W) / sigma**2``.

    W is the grid's 0/1 adjacency and D its row sums. Given the rest, a cell with k neighbours has mean `rho`
    times their average, and variance ``sigma**2 / k``. A cell with none is independent, with sd `sigma`.

    Parameters
    ----------
    bound : float, optional
        Keep every value between ``-bound`` and `bound`, which stops unobserved cells from taking absurd
        values. The joint density is cut off there, and not renormalised for `sigma` and `rho`.
    name : str
        The parameters are ``<name>_sigma`` and ``<name>_rho``.
    """

    bound: float | None = None
    name: str = "field"

    def __post_init__(self) -> None:
        checked_name(self.name)
        if self.bound is not None and not (isinstance(self.bound, Real) and self.bound >= 1e-6):
            raise InputError(f"bound is {self.bound!r}. Give a positive number such as 6, or None.")

    def _build(self, context: Context) -> Field:
        grid, declare = context.grid, context.declare
        if declare.chosen.get(f"{self.name}_rho") == 1:
            raise InputError(
                f"{self.name}_rho is fixed at 1, where a CAR has no proper density. Use cm.ICAR for that model."
            )
        sigma = declare.parameter(f"{self.name}_sigma", "positive", HalfNormal(2), typical=1)
        rho = declare.parameter(
            f"{self.name}_rho",
            "share",
            Normal(3, 3, on="logit"),
            typical=0.9,
            limits=TABLE_LIMITS,
            tabulated=True,
        )
        neighbours = grid.adjacency.sum(axis=1)
        linked = np.flatnonzero(neighbours)
        log_determinant = expression(-2 * len(grid)) * sigma.sampled
        if rho.natural.constant is None and len(linked):
            # D - rho W = rho (L + exp(-logit rho) D), with L the Laplacian.
            table = determinant_table(grid.adjacency[linked][:, linked], neighbours[linked])
            log_determinant += lookup(table, rho.sampled) - len(linked) * softplus(-rho.sampled)
        precision = exp(-2 * sigma.sampled)
        return Field(
            name=self.name,
            axes={"cell": grid.ids},
            terms=(
                Term(precision, sparse.diags_array(np.maximum(neighbours, 1.0), format="csr")),
                Term(-rho.natural * precision, grid.adjacency),
            ),
            log_determinant=log_determinant,
            graph=grid.adjacency,
            element=np.arange(len(grid)),
            bound=None if self.bound in (None, math.inf) else float(self.bound),
        )
