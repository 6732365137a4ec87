"""The intensity and its parts as surfaces, and what Watson et al. (2021) derive from them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from carmcmc.errors import InputError
from carmcmc.posterior.blocks import Cells, Reader, spans
from carmcmc.posterior.draws import Draws
from carmcmc.posterior.surface import Surface
from carmcmc.space import checks


class IntensityDraws(Draws):
    """The part of `Fit` that turns the draws into surfaces, by period and mark."""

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
        if not isinstance(name, str) or name not in self._fields:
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
        """The utilization distribution, the density of an animal's whereabouts.

        It is ``intensity / sum(intensity * area)``, draw by draw. Several marks or periods are pooled before that,
        so each counts in proportion to its total intensity.
        """
        self._require_rate("utilization distribution")
        use = self.intensity(period=period, mark=mark).scaled_to(1)
        use.name = "utilization"
        return use

    def mark_probability(self, mark: Any, *, period: Any = None) -> Surface:
        """The probability that an animal in each cell has this mark (Watson et al. 2021, equation 9).

        It is ``intensity of the mark / intensity of all marks``, draw by draw. With a list of marks it is the
        probability of any of them. Several periods are pooled before the division.
        """
        self._require_rate("mark probability")
        if self.model.marks is None:
            raise InputError("The model has no marks to tell apart. Give the sources a 'mark' column.")
        if mark is None:
            raise InputError(f"mark is None. Choose from {list(self.model.marks)}.")
        part, whole = (self.intensity(period=period, mark=chosen)._blocks.read for chosen in (mark, None))

        def read(draws: slice, cells: Cells) -> np.ndarray:
            return part(draws, cells) / whole(draws, cells)

        names = self.model.marks[self._chosen("mark", mark)]
        return self._surface(read, f"probability of {' or '.join(map(str, names))}")

    def exceedance(
        self,
        threshold: Any = None,
        *,
        quantile: float | None = None,
        within_period: bool = False,
        mark: Any = None,
    ) -> pd.DataFrame:
        """The probability that the intensity is above a level, with a row by cell and a column by period.

        Parameters
        ----------
        threshold : float, Series or array, optional
            A fixed level, for all cells or for each.
        quantile : float, optional
            The level is this quantile of the same draw, over all cells in all periods: 0.7 asks for the top 30%.
        within_period : bool
            Take the quantile in each period apart, so that a quiet period has its high places too.
        mark : optional
            One, or a list to add up. By default all. A model without periods has the one column "all".
        """
        if within_period and quantile is None:
            raise InputError(
                "within_period=True needs quantile=, since a threshold is the same in every period."
            )
        periods = self.model.periods
        surfaces = [
            self.intensity(period=period, mark=mark) for period in ([None] if periods is None else periods)
        ]
        if within_period or quantile is None or threshold is not None:
            shares = np.array([surface.exceedance(threshold, quantile=quantile) for surface in surfaces])
        else:
            quantile, (chains, count) = checks.probability(quantile, "quantile"), self.shape
            shares = np.zeros((len(surfaces), len(self.model.grid)))
            for draws in spans(count, surfaces[0]._blocks.draws_per_block(shares.size)):
                block = np.stack(
                    [surface._blocks.read(draws, slice(0, shares.shape[1])) for surface in surfaces], 2
                )
                shares += (block > np.quantile(block, quantile, axis=(2, 3), keepdims=True)).sum(axis=(0, 1))
            shares /= chains * count
        return pd.DataFrame(
            shares.T, self.model.grid.ids, pd.Index(["all"], name="period") if periods is None else periods
        )

    def _require_rate(self, answer: str) -> None:
        families = {source.family for source in self.model._structure.sources}
        if families and families <= {"gaussian", "binomial"}:
            raise InputError(
                f"A Gaussian or logit response measures no rate of encounter, so there is no {answer}. "
                "Fit points, counts, or presence with link='cloglog'."
            )

    def _surface(self, read: Reader, name: str, unit: str = "") -> Surface:
        return Surface(self.model.grid, read, shape=self.shape, name=name, unit=unit)
