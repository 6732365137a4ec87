"""Responses at cells or at survey sites."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from carmcmc.errors import InputError
from carmcmc.model.context import Context, checked_name
from carmcmc.model.domain import KEYS
from carmcmc.model.expression import Expression, exp, expression
from carmcmc.model.parts import Observations
from carmcmc.model.priors import HalfNormal, Normal
from carmcmc.model.sources.base import Rows, Source, placed
from carmcmc.model.tables import as_long, keys_of, numbers, value_column
from carmcmc.space.checks import one_of
from carmcmc.space.points import LOCATION_COLUMNS, has_locations

_FAMILIES = ("poisson", "negative_binomial", "bernoulli", "binomial", "gaussian")
_SPELLINGS = dict.fromkeys(["nb", "negbin", "nbinom", "negbinomial", "negativebinomial"], "negative_binomial")


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Source):
    """Counts with mean ``exposure * intensity``, or other responses to it.

    Parameters
    ----------
    y : Series, array or DataFrame
        By cell id, or in the grid's order. NaN is missing, as is a cell that is left out. A table has a row for
        each observation, with its ``count``, its ``cell`` or its location, and any ``period`` and ``mark``.
    exposure : optional
        The effort behind each count, such as the area searched; by default 1. A number, a column of `y`, or
        values by cell, period and mark. If it is uncertain, give draws: an array with the cells along its last
        axis, a DataArray with further dimensions, or a table with a ``draw`` column. The fit then averages the
        posteriors that they lead to, and the counts do not revise them.
    family : {"poisson", "negative_binomial", "bernoulli", "binomial", "gaussian"}
        The negative binomial has variance ``mu + mu**2 / <name>_dispersion``. For "bernoulli" and "binomial",
        ``exposure * intensity`` is the odds of a success. A Gaussian response has the log intensity as its mean,
        and the sd ``<name>_sigma``.
    link : {"logit", "cloglog"}, optional
        For "bernoulli". With "cloglog" a 1 says that at least one animal was present, which has probability
        ``1 - exp(-exposure * intensity)``.
    trials : optional
        For "binomial", the number of trials, in any form that a known exposure takes.
    formula, covariates : optional
        This source's own log-linear terms, such as an observer's efficiency. Predictions leave them out.
    name : str
    """

    y: Any
    _: KW_ONLY
    exposure: Any = None
    family: str = "poisson"
    link: str | None = None
    trials: Any = None
    formula: str | None = None
    covariates: Any = None
    name: str = "counts"

    def __post_init__(self) -> None:
        checked_name(self.name)
        family = str(self.family).lower().replace("-", "_").replace(" ", "_")
        family = (_SPELLINGS | {"normal": "gaussian"}).get(family, family)
        one_of(family, "family", _FAMILIES)
        links = {"bernoulli": ["logit", "cloglog"], "binomial": ["logit"], "gaussian": ["identity"]}
        one_of(self.link, f"The link of the {family} family", [None, *links.get(family, ["log"])])
        object.__setattr__(self, "family", family)
        if family == "binomial" and self.trials is None:
            raise InputError("The binomial family needs trials=, the number of trials behind each count.")
        if family != "binomial" and self.trials is not None:
            raise InputError(f"trials= is for family='binomial', not {family!r}. Did you mean exposure=?")
        if family == "gaussian" and self.exposure is not None:
            raise InputError("The Gaussian family takes no exposure=. Subtract any offset from the response.")

    def __repr__(self) -> str:
        return f"Counts(family={self.family!r}, name={self.name!r})"

    def _keys(self) -> list[dict[str, pd.Series]]:
        return [keys_of(self._table())]

    def _table(self) -> pd.DataFrame | None:
        """The data, if they come as a row for each observation."""
        y = self.y.to_series() if len(getattr(self.y, "dims", ())) > 1 else self.y
        table = as_long(y)
        if table is None and isinstance(y, pd.DataFrame):
            table = y
        if table is None or "cell" in table or (has_locations(table) and table.index.name != "cell"):
            return table
        return table.assign(cell=table.index)

    def _build(self, context: Context) -> list[Observations]:
        table = self._table()
        if table is None:
            table = pd.DataFrame(
                {"cell": context.grid.ids, "count": context.grid._align(self.y, what=self.name)}
            )
            given: dict[str, Any] = {}
        else:
            given = {key: self._by_row(table, key) for key in ("exposure", "trials")}
        places = () if "cell" in table else LOCATION_COLUMNS
        others = (
            "exposure",
            "trials",
            "geometry",
            *places,
            *(v for v in (self.exposure, self.trials) if isinstance(v, str)),
        )
        response = numbers(table[value_column(table, self.name, ["count", "y"], others)], self.name)
        table = table.assign(
            _response=response, **{f"_{key}": v for key, v in given.items() if v is not None}
        )
        table, site = placed(context, table[~np.isnan(response)], self.name)
        rows, y = Rows(context, self.name, site), table["_response"].to_numpy()
        exposure, trials = self._for_rows(rows, table, "exposure"), self._for_rows(rows, table, "trials")[0]

        family = (
            "cloglog" if self.link == "cloglog" else "binomial" if self.family == "bernoulli" else self.family
        )
        self._check(rows, y, exposure, trials)
        kept = np.flatnonzero((exposure.max(axis=0) > 0) & (trials > 0))
        kept = kept[
            np.argsort(site[kept], kind="stable")
        ]  # So that the order of the rows does not change the draws.
        rows, columns = (
            Rows(context, self.name, site[kept]),
            table.iloc[kept].drop(columns=list(KEYS), errors="ignore"),
        )
        own = rows.own_terms(self.formula, self.covariates, columns)
        exposure = exposure if np.array_equal(kept, np.arange(len(y))) else exposure.take(kept, axis=1)
        return [
            Observations(
                self.name, family, rows.site, y[kept], trials[kept], exposure, self._shape(context, y), own
            )
        ]

    def _by_row(self, table: pd.DataFrame, key: str) -> np.ndarray | None:
        """The exposure or the trials, if they run alongside the rows of the table."""
        values = getattr(self, key)
        if values is None and key == "exposure" and key in table:
            values = key
        if isinstance(values, str):
            if values not in table:
                raise InputError(
                    f"{key} is {values!r}, but {self.name} has only the columns {list(table.columns)}."
                )
            values = table[values]
        elif isinstance(values, list | np.ndarray) and np.shape(values) == (len(table),):
            values = np.asarray(values)
        elif not (
            isinstance(values, pd.Series) and values.index.name != "cell" and values.index.equals(table.index)
        ):
            return None
        return numbers(values, f"the {key} of {self.name}")

    def _for_rows(self, rows: Rows, table: pd.DataFrame, key: str) -> np.ndarray:
        values, context = getattr(self, key), rows.context
        if f"_{key}" in table or values is None:
            return table[f"_{key}"].to_numpy(float)[None] if f"_{key}" in table else np.ones((1, len(table)))
        return context.layer(values, f"the {key} of {self.name}", column=key, fill=np.nan).at(
            context.domain, rows.site
        )

    def _check(self, rows: Rows, y: np.ndarray, exposure: np.ndarray, trials: np.ndarray) -> None:
        if self.family == "gaussian":
            rows.refuse(np.abs(y) > 1e8, y, "the response", "Rescale it to be smaller than 1e8.")
            return
        least, most = exposure.min(axis=0), exposure.max(axis=0)
        rows.refuse_unless_whole(y, "the count")
        rows.refuse(
            ~(least >= 0), least, "a count, but the exposure", "Give it an exposure, or make the count NaN."
        )
        rows.refuse(np.isinf(most), most, "the exposure", "Give a finite one.")
        rows.refuse(
            (least == 0) & (y > 0), y, "no exposure, but the count", "Give it one, or make the count NaN."
        )
        if self.family in ("bernoulli", "binomial"):
            rows.refuse_unless_whole(trials, "the number of trials")
            rows.refuse(
                y > trials,
                y,
                "the count",
                "Give 0 or 1." if self.trials is None else "That is more than its trials.",
            )

    def _shape(self, context: Context, y: np.ndarray) -> Expression:
        declare = context.declare
        if self.family == "negative_binomial":
            # A dispersion far above the counts is as good as Poisson.
            name, knee = f"{self.name}_dispersion", float(np.log(y[y > 0]).mean()) if y.any() else None
            return declare.parameter(name, "positive", Normal(1, 2, on="log"), typical=2, knee=knee).natural
        if self.family == "gaussian":
            sd = (float(y.std()) if len(y) else 0) or 1
            return exp(
                -2
                * declare.parameter(f"{self.name}_sigma", "positive", HalfNormal(sd), typical=sd / 2).sampled
            )
        return expression(1)
