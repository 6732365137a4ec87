"""The answers of Watson et al. (2021): utilization distributions, mark probabilities and exceedance maps."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carmcmc.errors import InputError
from carmcmc.posterior.blocks import Cells, spans
from carmcmc.posterior.surface import Surface
from carmcmc.space.checks import probability

if TYPE_CHECKING:
    from carmcmc.posterior.fit import Fit


def utilization(fit: "Fit", *, period: Any = None, mark: Any = None) -> Surface:
    """The density of an animal's whereabouts: ``intensity / sum(intensity * area)``, draw by draw.

    Several marks or periods are pooled before that, so each counts in proportion to its total intensity.
    """
    _require_rate(fit, "utilization distribution")
    use = fit.intensity(period=period, mark=mark).scaled_to(1)
    use.name = "utilization"
    return use


def mark_probability(fit: "Fit", mark: Any, *, period: Any = None) -> Surface:
    """Equation 9, ``intensity of the mark / intensity of all marks``, draw by draw.

    With a list of marks it is the probability of any of them. Several periods are pooled before the division.
    """
    _require_rate(fit, "mark probability")
    if fit.model.marks is None:
        raise InputError("The model has no marks to tell apart. Give the sources a 'mark' column.")
    if mark is None:
        raise InputError(f"mark is None. Choose from {list(fit.model.marks)}.")
    part, whole = (fit.intensity(period=period, mark=chosen)._blocks.read for chosen in (mark, None))

    def read(draws: slice, cells: Cells) -> np.ndarray:
        return part(draws, cells) / whole(draws, cells)

    names = fit.model.marks[fit._chosen("mark", mark)]
    return fit._surface(read, f"probability of {' or '.join(map(str, names))}")


def exceedance(
    fit: "Fit",
    threshold: Any = None,
    *,
    quantile: float | None = None,
    within_period: bool = False,
    mark: Any = None,
) -> pd.DataFrame:
    """The posterior probability that the intensity is above a level, with a row by cell and a column by period.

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
        raise InputError("within_period=True needs quantile=, since a threshold is the same in every period.")
    periods = fit.model.periods
    surfaces = [
        fit.intensity(period=period, mark=mark) for period in ([None] if periods is None else periods)
    ]
    if within_period or quantile is None or threshold is not None:
        shares = np.array([surface.exceedance(threshold, quantile=quantile) for surface in surfaces])
    else:
        quantile, (chains, count) = probability(quantile, "quantile"), fit.shape
        shares = np.zeros((len(surfaces), len(fit.model.grid)))
        for draws in spans(count, surfaces[0]._blocks.draws_per_block(shares.size)):
            block = np.stack(
                [surface._blocks.read(draws, slice(0, shares.shape[1])) for surface in surfaces], 2
            )
            shares += (block > np.quantile(block, quantile, axis=(2, 3), keepdims=True)).sum(axis=(0, 1))
        shares /= chains * count
    return pd.DataFrame(
        shares.T, fit.model.grid.ids, pd.Index(["all"], name="period") if periods is None else periods
    )


def _require_rate(fit: "Fit", answer: str) -> None:
    families = {source.family for source in fit.model._structure.sources}
    if families and families <= {"gaussian", "binomial"}:
        raise InputError(
            f"A Gaussian or logit response measures no rate of encounter, so there is no {answer}. "
            "Fit points, counts, or presence with link='cloglog'."
        )
