"""The result of sampling: the draws, and the ways into them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from carmcmc.errors import InputError
from carmcmc.model.domain import KEYS
from carmcmc.model.model import Model
from carmcmc.model.parts import Field
from carmcmc.model.priors import Prior
from carmcmc.posterior.blocks import Cells, Reader
from carmcmc.posterior.diagnostics import summarise
from carmcmc.posterior.health import Health, check_fit
from carmcmc.posterior.surface import Surface
from carmcmc.space.checks import some

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from carmcmc.posterior.checks.predictive import PredictiveCheck
    from carmcmc.posterior.checks.residuals import Residuals
    from carmcmc.posterior.checks.score import Score
    from carmcmc.posterior.prediction import Scenario

_COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat"]


class Fit:
    """Posterior draws of a model, as `sample` returns them.

    Attributes
    ----------
    model : Model
    shape : (int, int)
        The numbers of chains, and of draws in each.
    info : dict
        The settings (``method``, ``chains``, ``warmup``, ``thin``, ``seed``), the package's ``version``,
        the run's ``status`` ("finished", or why it stopped short), and by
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

    def intensity(self, *, period: Any = None, mark: Any = None) -> Surface:
        """``exp(formula + effects)``, without any source's own terms, effort or detection.

        It is the expected count per unit of exposure; for a binomial, the odds.

        Parameters
        ----------
        period, mark : optional
            One, or a list; by default all. Marks are added up, and periods are averaged.
        """
        marks, periods = self._chosen("mark", mark), self._chosen("period", period)
        readers = [self._reader(m, t) for m in marks for t in periods]

        def read(draws: slice, cells: Cells) -> np.ndarray:
            block = np.exp(readers[0](draws, cells))
            for reader in readers[1:]:
                block += np.exp(reader(draws, cells))
            return block / len(periods) if len(periods) > 1 else block

        per_area = any(source.per_area for source in self.model._structure.sources)
        return self._surface(
            read, "intensity", f"per {self.model.grid.unit}²" if per_area else "per unit of exposure"
        )

    def log_intensity(self, *, period: Any = None, mark: Any = None) -> Surface:
        """``formula + effects`` in one period for one mark. For Gaussian data it is their mean."""
        return self._surface(self._reader(*self._one(period, mark)), "log intensity")

    def probability(self, *, period: Any = None, mark: Any = None) -> Surface:
        """For Bernoulli and binomial data, the probability of a success at an exposure of 1."""
        families = {source.family for source in self.model._structure.sources}
        if not families & {"binomial", "cloglog"}:
            raise InputError(
                "This model has no Bernoulli or binomial source, so no probability. Use intensity()."
            )
        link = special.expit if "binomial" in families else lambda block: -np.expm1(-np.exp(block))
        read = self._reader(*self._one(period, mark))
        return self._surface(lambda draws, cells: link(read(draws, cells)), "probability")

    def effect(self, name: str = "field", *, period: Any = None, mark: Any = None) -> Surface:
        """An effect's value in each cell. If it varies by `period` or by `mark`, choose one."""
        if name not in self._fields:
            raise InputError(
                f"There is no effect {name!r}. The effects are: {', '.join(self._fields) or 'none'}."
            )
        field = self._fields[name]
        element = field.element.reshape(self.model._structure.domain.shape)
        element = element[self._chosen("mark", mark)][:, self._chosen("period", period)].reshape(
            -1, element.shape[2]
        )
        element = element[element[:, 0] >= 0]
        if not len(element):
            raise InputError(f"The effect {name!r} does not apply to the mark {mark!r}.")
        if np.any(element != element[0]):
            raise InputError(
                f"The effect {name!r} has the dimensions {tuple(field.axes)}. Choose with period= and mark=."
            )
        return self._surface(lambda draws, cells: self._read_field(field, element[0], draws, cells), name)

    def utilization(self, *, period: Any = None, mark: Any = None) -> Surface:
        """The utilization distribution: `intensity` scaled so that each draw integrates to 1."""
        from carmcmc.posterior.utilization import utilization

        return utilization(self, period=period, mark=mark)

    def mark_probability(self, mark: Any, *, period: Any = None) -> Surface:
        """The probability that an animal in each cell has this mark (Watson et al. 2021, equation 9)."""
        from carmcmc.posterior.utilization import mark_probability

        return mark_probability(self, mark, period=period)

    def exceedance(
        self,
        threshold: Any = None,
        *,
        quantile: float | None = None,
        within_period: bool = False,
        mark: Any = None,
    ) -> pd.DataFrame:
        """By cell and period, the probability that the intensity is above a level.

        The level is a `threshold`, or a `quantile` of each draw over all periods or `within_period`.
        """
        from carmcmc.posterior.utilization import exceedance

        return exceedance(self, threshold, quantile=quantile, within_period=within_period, mark=mark)

    def plot_panels(
        self,
        what: Any = "intensity",
        *,
        stat: Any = "mean",
        periods: Any = None,
        marks: Any = None,
        **options: Any,
    ) -> "Figure":
        """A map for each period and mark, on one colour scale."""
        from carmcmc.posterior.panels import plot_panels

        return plot_panels(self, what, stat=stat, periods=periods, marks=marks, **options)

    def plot_time_effect(self, name: str, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """An effect over the periods, with its credible band."""
        from carmcmc.posterior.panels import plot_time_effect

        return plot_time_effect(self, name, level=level, ax=ax)

    def predict(self, table: Any, *, effects: str = "local", log: bool = False) -> "xarray.DataArray":
        """Draws (``chain``, ``draw``, ``row``) of the intensity, or its `log`, for each row of new covariates.

        With ``effects="local"`` each row needs a ``cell`` or a location, and a ``period`` and ``mark`` if the effects
        vary by those. With "average", each effect is at its mean over the cells, and over any periods and marks that
        the table does not give. A covariate that the table leaves out has its fitted value in the row's cell.
        """
        from carmcmc.posterior.prediction import predict

        return predict(self, table, effects=effects, log=log)

    def scenario(self, covariates: Any) -> "Scenario":
        """The fit's surfaces with some covariates replaced, as in ``fit.scenario(warmer).intensity()``.

        `covariates` is as for `Model`. The columns that it leaves out, and the effects, stay as they were fitted.
        """
        from carmcmc.posterior.prediction import scenario

        return scenario(self, covariates)

    def simulate(
        self, source: str | None = None, *, draws: int | None = None, fresh: Any = False, seed: Any = None
    ) -> "xarray.DataArray":
        """New responses for a source's observations: a ``replicate`` from each of up to 1,000 evenly spaced draws.

        With `fresh`, True or a list of names, effects are drawn anew from their prior at each draw's parameters.
        """
        from carmcmc.posterior.checks.predictive import simulate

        return simulate(self, source, draws=draws, fresh=fresh, seed=seed)

    def predictive_check(
        self,
        *,
        by: Any = None,
        regions: Any = None,
        fresh: Any = None,
        draws: int | None = None,
        seed: Any = None,
    ) -> "PredictiveCheck":
        """Set the totals, zeros and extremes of every source's data against those of `simulate`.

        Parameters
        ----------
        by : str or list of str, optional
            Take each combination of these labels, and of any regions. By default all the data, and then each
            region, each period and each mark.
        regions : optional
            A dict of geometries by name, a GeoDataFrame with a row for each, or a label for each cell.
        fresh, draws, seed : optional
            As in `simulate`. By default the effects are taken both ways, since each way finds other faults.
        """
        from carmcmc.posterior.checks.predictive import predictive_check

        return predictive_check(self, by=by, regions=regions, fresh=fresh, draws=draws, seed=seed)

    def residuals(self, source: str | None = None, *, seed: Any = None) -> "Residuals":
        """Randomised quantile residuals at one random draw: independent standard normals if the model is right."""
        from carmcmc.posterior.checks.residuals import residuals

        return residuals(self, source, seed=seed)

    def loo(self) -> "Score":
        """Leave-one-out prediction, by Pareto smoothed importance sampling. It warns where that fails."""
        return self._score("loo")._announced()

    def waic(self) -> "Score":
        """The widely applicable information criterion. It warns where that is unreliable."""
        return self._score("waic")._announced()

    def dic(self) -> "Score":
        """The deviance information criterion, which is its score's ``deviance``. It warns where that is unreliable."""
        return self._score("dic")._announced()

    def _score(self, name: str) -> "Score":
        from carmcmc.posterior.checks.criteria import criterion

        return criterion(self, name)

    def abundance(
        self,
        region: Any = None,
        *,
        period: Any = None,
        mark: Any = None,
        realised: bool = False,
        animals: bool = False,
        seed: Any = 0,
    ) -> "xarray.DataArray":
        """Draws (``chain``, ``draw``) of the number on the grid or inside `region`.

        Parameters
        ----------
        period, mark : optional
            As in `intensity`. A realised number is for one period.
        realised : bool
            By default the number is the expected one: the integral of the intensity. The realised one is a count
            of those that were there: the ones recorded, and a Poisson number that were missed.
        animals : bool
            Where detections have a ``size``, count the animals and not their groups.
        """
        from carmcmc.posterior.abundance import abundance

        return abundance(self, region, period, mark, realised, animals, seed)

    def detection_probability(self, source: Any = None, *, period: Any = None, mark: Any = None) -> Surface:
        """The chance that an available animal, or a call, in each cell is detected at least once.

        `source` is a name or a list, and by default all Distances, Calls and Captures. It has about 100 draws.
        """
        from carmcmc.posterior.detection_maps import detection_probability

        return detection_probability(self, source, period, mark)

    def plot_detection(
        self, source: str | None = None, *, bins: Any = None, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """A source's detection function and its credible band, over a histogram of the recorded distances."""
        from carmcmc.posterior.detection_plot import plot_detection

        return plot_detection(self, source, bins, level, ax)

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
        """Those of the intensity, as an array (chain, draw, coefficient)."""
        coefficients = self.model._structure.coefficients
        names = coefficients.names[: coefficients.design.shape[1]]
        return np.stack([self._values(name) for name in names], -1) if names else np.zeros((*self.shape, 0))

    def _chosen(self, key: str, labels: Any) -> np.ndarray:
        """The positions of some periods or marks, or of all."""
        domain = self.model._structure.domain
        if labels is None:
            return np.arange(domain.shape[KEYS.index(key)])
        labels = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        if not labels:
            raise InputError(f"{key}= is empty. Name one, or leave it out for all.")
        return np.unique(domain.find(key, labels, f"{key}="))

    def _one(self, period: Any, mark: Any) -> tuple[int, int]:
        chosen = {"mark": self._chosen("mark", mark), "period": self._chosen("period", period)}
        for key, positions in chosen.items():
            if len(positions) > 1:
                raise InputError(
                    f"Choose one {key}= from {some(self.model._structure.domain.labels(key), 12)}."
                )
        return int(chosen["mark"][0]), int(chosen["period"][0])

    def _read_field(self, field: Field, element: np.ndarray, draws: slice, cells: Cells) -> np.ndarray:
        """A field's values for some cells, given its `element` for every cell of one period and mark."""
        array = self._arrays[field.name]
        if (
            list(field.axes)[-1] == "cell"
            and element[-1] - element[0] == len(element) - 1
            and np.all(np.diff(element) == 1)
        ):
            return array[
                (slice(None), draws, *map(int, np.unravel_index(element[0], field.shape)[:-1]), cells)
            ]
        values = array[:, draws]
        return values.reshape(*values.shape[:2], -1)[..., element[cells]]

    def _reader(self, mark: int, period: int) -> Reader:
        """Reads the log intensity at these positions among the marks and the periods."""
        structure = self.model._structure
        first = int(np.ravel_multi_index((mark, period, 0), structure.domain.shape))
        sites = slice(first, first + structure.domain.cells)
        fields = [f for f in structure.fields if f.part_of is None and f.element[first] >= 0]

        def read(draws: slice, cells: Cells) -> np.ndarray:
            block = np.einsum(
                "cdp,ip->cdi", self._coefficients[:, draws], structure.coefficients.design[sites][cells]
            )
            for field in fields:
                values = self._read_field(field, field.element[sites], draws, cells)
                block += values if field.multiplier is None else values * field.multiplier[sites][cells]
            return block

        return read

    def _at_sites(self, draws: slice, sites: np.ndarray) -> np.ndarray:
        """The log intensity at any sites, as an array (chain, draw, site)."""
        domain = self.model._structure.domain
        layer, cell = np.divmod(sites, domain.cells)
        block = np.empty((self.shape[0], len(range(*draws.indices(self.shape[1]))), len(sites)))
        for index in np.unique(layer):
            block[..., layer == index] = self._reader(*divmod(int(index), domain.shape[1]))(
                draws, cell[layer == index]
            )
        return block

    def _surface(self, read: Reader, name: str, unit: str = "") -> Surface:
        return Surface(self.model.grid, read, shape=self.shape, name=name, unit=unit)
