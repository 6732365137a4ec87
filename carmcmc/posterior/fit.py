"""The result of sampling: the draws, and the ways into them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from carmcmc.errors import InputError
from carmcmc.model.model import Model
from carmcmc.model.parts import Field
from carmcmc.model.priors import Prior
from carmcmc.posterior.blocks import Cells
from carmcmc.posterior.diagnostics import summarise
from carmcmc.posterior.health import Health, check_fit
from carmcmc.posterior.surface import Surface

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat"]


class Fit:
    """Posterior draws of a model, as `sample` returns them.

    Attributes
    ----------
    model : Model
    shape : (int, int)
        The numbers of chains, and of draws in each.
    info : dict
        The settings (``method``, ``chains``, ``warmup``, ``thin``, ``seed``), the package's ``version``, and by
        chain: the iterations for each draw (``steps``), the ``acceptance`` rate of each move, and the CPU time
        in ``warmup_seconds`` and ``sampling_seconds``.
    """

    def __init__(
        self,
        model: Model,
        arrays: Mapping[str, Any],
        shape: tuple[int, int],
        info: dict[str, Any],
        run: Any = None,
    ) -> None:
        # An array has dims (chain, draw, ...). It may be on disk, and may hold more draws than `shape` says.
        # `run` is what `save` needs beyond the draws, so that the chains can be resumed.
        self.model, self.shape, self.info, self._arrays, self._run = model, shape, info, arrays, run
        self._fields = {field.name: field for field in model._structure.fields}
        self._scalars = [name for name, prior in model.priors.items() if isinstance(prior, Prior)]

    def __repr__(self) -> str:
        names = ", ".join([*self._scalars, *self._fields])
        return f"<Fit: {self.shape[0]} chains of {self.shape[1]:,} draws on {len(self.model.grid):,} cells: {names}>"

    def summary(self) -> pd.DataFrame:
        """A row for each free scalar parameter, with its posterior and the diagnostics of Vehtari et al. (2021)."""
        return self._summary.copy()

    def draws(self, name: str) -> "xarray.DataArray":
        """The draws of a parameter or an effect, with dims ``chain``, ``draw`` and those of the effect."""
        import xarray

        axes = self._fields[name].axes if name in self._fields else {}
        coords = {"chain": np.arange(self.shape[0]), "draw": np.arange(self.shape[1])}
        coords |= {dim: labels.to_numpy() for dim, labels in axes.items()}
        values = self._values(name).view()
        values.flags.writeable = False  # It may be the fit's own array.
        return xarray.DataArray(values, coords, list(coords), name)

    def intensity(self) -> Surface:
        """``exp(formula + effects)``: the expected count per unit of exposure, or for a binomial the odds."""
        read = self._log_intensity()._blocks.read
        return self._surface(
            lambda draws, cells: np.exp(read(draws, cells)), "intensity", "per unit of exposure"
        )

    def probability(self) -> Surface:
        """For Bernoulli and binomial data, the probability of a success at an exposure of 1."""
        if not any(source.family == "binomial" for source in self.model._structure.sources):
            raise InputError(
                "This model has no Bernoulli or binomial source, so no probability. Use intensity()."
            )
        read = self._log_intensity()._blocks.read
        return self._surface(lambda draws, cells: special.expit(read(draws, cells)), "probability")

    def effect(self, name: str = "field") -> Surface:
        """One effect's part of the log intensity."""
        if name not in self._fields:
            raise InputError(
                f"There is no effect {name!r}. The effects are: {', '.join(self._fields) or 'none'}."
            )
        return self._surface(lambda draws, cells: self._read_field(self._fields[name], draws, cells), name)

    def check(self) -> Health:
        """The health report: a line for each check, with what to try. Its `ok` says whether all passed."""
        return self._health

    def plot_traces(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Each chain's trace and histogram, for these scalar parameters or for all."""
        from carmcmc.posterior.plots import plot_traces

        names = self._scalars if names is None else [names] if isinstance(names, str) else names
        return plot_traces({name: self._values(name) for name in names})

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit to a Zarr store, which `load` opens and `resume` extends."""
        from carmcmc.posterior.saving import save

        save(self, path, overwrite=overwrite)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws for ArviZ, and on request each observation's log likelihood.

        ArviZ 0.23 gets an InferenceData, and 1.x a DataTree.
        """
        from carmcmc.posterior.to_arviz import to_arviz

        return to_arviz(self, log_likelihood=log_likelihood)

    @cached_property
    def _health(self) -> Health:
        return check_fit(self)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        index = pd.Index(self._scalars, name="parameter")
        if not (self._scalars and self.shape[1]):
            return pd.DataFrame(np.nan, index, _COLUMNS)
        return pd.DataFrame(summarise(np.stack([self._values(name) for name in self._scalars], -1)), index)[
            _COLUMNS
        ]

    def _values(self, name: str) -> np.ndarray:
        if name in self._scalars or name in self._fields:
            return self._arrays[name][:, : self.shape[1]]
        if name in self.model.priors:
            return np.full(self.shape, self.model.priors[name])
        raise InputError(
            f"There are no draws of {name!r}, only of: {', '.join([*self._scalars, *self._fields])}."
        )

    @cached_property
    def _coefficients(self) -> np.ndarray:
        names = self.model._structure.coefficients.names
        return np.stack([self._values(name) for name in names], -1) if names else np.zeros((*self.shape, 0))

    def _read_field(self, field: Field, draws: slice, cells: Cells) -> np.ndarray:
        return self._arrays[field.name][:, draws, cells]

    def _log_intensity(self) -> Surface:
        def read(draws: slice, cells: Cells) -> np.ndarray:
            design = self.model._structure.coefficients.design[cells]
            block = np.einsum("cdp,ip->cdi", self._coefficients[:, draws], design)
            for field in self._fields.values():
                block += self._read_field(field, draws, cells)
            return block

        return self._surface(read, "log intensity")

    def _surface(self, read: Any, name: str, unit: str = "") -> Surface:
        return Surface(self.model.grid, read, shape=self.shape, name=name, unit=unit)
