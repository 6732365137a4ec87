"""The model: a grid, a formula and effects for the log intensity, and the sources that observe it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from carmcmc.errors import InputError
from carmcmc.model.coefficients import Coefficients, build_coefficients
from carmcmc.model.effects.base import Effect
from carmcmc.model.effects.car import CAR
from carmcmc.model.expression import Expression, total
from carmcmc.model.formula import design_matrix
from carmcmc.model.identification import check_identified
from carmcmc.model.parameters import Declarations, Parameter
from carmcmc.model.parts import Context, Field, Observations
from carmcmc.model.priors import Prior
from carmcmc.model.sources.base import Source
from carmcmc.space.checks import show
from carmcmc.space.grid import Grid

Part = TypeVar("Part")
_RESERVED = ("chain", "draw", "cell", "period", "mark")


@dataclass(frozen=True, eq=False)
class Structure:
    """A model with its inputs checked and aligned: plain data, which the engine samples and the store keeps."""

    formula: str
    priors: dict[str, Prior | float]
    parameters: tuple[Parameter, ...]
    log_prior: Expression
    coefficients: Coefficients
    fields: tuple[Field, ...]
    sources: tuple[Observations, ...]


class Model:
    """``log intensity = formula + sum of effects``, seen through one or more sources.

    Every input is checked here, before any sampling.

    Parameters
    ----------
    grid : Grid
    sources : list
        Such as ``[Counts(y)]``. With none, the model is the prior.
    formula : str
        The right-hand side of a formulaic formula, such as ``"~ depth + C(habitat)"``.
    covariates : DataFrame, optional
        The formula's columns, by cell id.
    effects : list, optional
        By default ``[CAR()]``. An empty list fits none.
    priors : dict, optional
        By parameter name, a prior from `carmcmc.priors`, or a number that fixes the parameter.
    """

    def __init__(
        self,
        grid: Grid,
        sources: Sequence[Source],
        *,
        formula: str = "~ 1",
        covariates: Any = None,
        effects: Sequence[Effect] | None = None,
        priors: Mapping[str, Prior | float] | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"grid is a {type(grid).__name__}. Make a Grid, as with Grid.from_polygons.")
        sources = _listed(sources, Source, "sources", "Counts(y)")  # type: ignore[type-abstract]
        effects = _listed([CAR()] if effects is None else effects, Effect, "effects", "CAR()")  # type: ignore[type-abstract]
        _refuse_clashes([e.name for e in effects] + [s.name for s in sources], "effects or sources", "name=")
        table = (
            pd.DataFrame(index=grid.ids)
            if covariates is None
            else grid.align_table(covariates, what="covariates")
        )
        design = design_matrix(formula, table, lambda row: f"cell {show(grid.ids[row])}")

        declare = Declarations(priors)
        context = Context(grid, declare)
        observations = tuple(source._build(context) for source in sources)
        of_sources = set(declare.priors)
        coefficients = build_coefficients(design, declare, _rough_level(observations))
        fields = tuple(effect._build(context) for effect in effects)
        declare.refuse_unknown()
        _refuse_clashes(
            [*_RESERVED, *declare.priors, *(f.name for f in fields)], "things in the fit", "a new name"
        )
        if not (fields or declare.parameters or coefficients.free.any()):
            raise InputError("The model has nothing to estimate. Give it a free coefficient or an effect.")
        check_identified(coefficients, observations, declare.priors)

        self.grid = grid
        self._structure = Structure(
            formula=formula,
            priors={
                name: declare.priors[name] for name in sorted(declare.priors, key=of_sources.__contains__)
            },
            parameters=tuple(declare.parameters),
            log_prior=total(declare.log_prior),
            coefficients=coefficients,
            fields=fields,
            sources=observations,
        )

    @classmethod
    def _restore(cls, grid: Grid, structure: Structure) -> "Model":
        model = cls.__new__(cls)
        model.grid, model._structure = grid, structure
        return model

    @property
    def priors(self) -> dict[str, Prior | float]:
        """Every scalar parameter, with its prior or its fixed value."""
        return dict(self._structure.priors)

    def __repr__(self) -> str:
        structure = self._structure
        lines = [
            f"Model on {len(self.grid):,} cells: {' + '.join([structure.formula, *(f.name for f in structure.fields)])}"
        ]
        lines += [f"  {s.name}: {len(s.site):,} {s.family} responses" for s in structure.sources]
        lines += [
            f"  {name} {'~' if isinstance(p, Prior) else '='} {p!r}" for name, p in structure.priors.items()
        ]
        return "\n".join(lines)


def _listed(parts: Any, kind: type[Part], what: str, example: str) -> list[Part]:
    parts = list(parts) if isinstance(parts, list | tuple) else [parts]
    for part in parts:
        if not isinstance(part, kind):
            found = f"the class {part.__name__}" if isinstance(part, type) else f"a {type(part).__name__}"
            raise InputError(f"{what} holds {found}. Give a list such as [cm.{example}].")
    return parts


def _refuse_clashes(names: list[str], what: str, remedy: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two {what} are called {name!r}. Give one of them {remedy}.")


def _rough_level(sources: Sequence[Observations]) -> float:
    """The log of the overall rate, which centres the intercept's default prior whatever the unit of exposure."""
    events = exposure = 0.0
    for source in sources:
        chances = (
            source.trials - source.response + 0.5 / max(len(source.site), 1)
            if source.family == "binomial"
            else 1
        )
        events += source.response.sum()
        exposure += np.sum(source.exposure.mean(axis=0, dtype=float) * chances)
    return float(np.log((events + 0.5) / exposure)) if exposure else 0.0
