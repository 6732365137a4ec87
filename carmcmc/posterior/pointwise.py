"""Each observation's log likelihood, draw by draw."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import betaln, gammaln, xlogy

from carmcmc.model.parts import Observations
from carmcmc.posterior.blocks import spans

if TYPE_CHECKING:
    from carmcmc.posterior.fit import Fit

# Of the response y, the trials n, the mean or odds m, and the family's own parameter r.
_LOG_DENSITIES: dict[str, Callable[..., np.ndarray]] = {
    "poisson": lambda y, n, m, r: xlogy(y, m) - m - gammaln(y + 1),
    "negative_binomial": lambda y, n, m, r: (
        xlogy(y, m / r) - (y + r) * np.log1p(m / r) - betaln(r, y + 1) - np.log(y + r)
    ),
    "binomial": lambda y, n, m, r: xlogy(y, m) - n * np.log1p(m) - betaln(y + 1, n - y + 1) - np.log1p(n),
}


def observation_labels(fit: "Fit", source: Observations) -> pd.DataFrame:
    """What each observation of a source is of: a row each, with a column such as ``cell``."""
    return pd.DataFrame({"cell": fit.model.grid.ids[source.site]})


def log_likelihood(fit: "Fit", source: Observations) -> np.ndarray:
    """An array (chain, draw, observation), with all normalising constants."""
    (chains, draws), blocks = fit.shape, fit._log_intensity()._blocks
    parameters = [p.sampled(fit._values(p.name)) for p in fit.model._structure.parameters]
    shape = np.broadcast_to(source.shape.evaluate(parameters), fit.shape)[..., None]
    orders = [source.exposure_order(fit.info["seed"], chain, fit.info["chains"]) for chain in range(chains)]
    exposure = np.array([np.resize(order, draws) for order in orders])
    result = np.empty((chains, draws, len(source.site)))
    for span in spans(draws, blocks.draws_per_block(len(source.site))):
        mean = source.exposure[exposure[:, span]] * np.exp(blocks.read(span, source.site))
        result[:, span] = _LOG_DENSITIES[source.family](source.response, source.trials, mean, shape[:, span])
    return result
