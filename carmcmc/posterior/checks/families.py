"""Each family's replicates and tail probabilities, given the mean or odds m and its own parameter r."""

from typing import Any

import numpy as np
from scipy import special

from carmcmc.space.checks import random_generator

# NumPy refuses much larger Poisson means, which a vague prior gives. The noise is a ten-millionth of this one.
_NOISELESS = 1e14
_STREAM = 0xC4EC


def generator(seed: Any) -> np.random.Generator:
    """Random numbers that are independent of any data that were simulated from the same seed."""
    return random_generator(seed, _STREAM)


def _chance(family: str, m: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return special.expit(np.log(m)) if family == "binomial" else -np.expm1(-m)


def expected(family: str, trials: np.ndarray, m: np.ndarray) -> np.ndarray:
    return trials * _chance(family, m) if family in ("binomial", "cloglog") else m


def replicate(
    family: str, trials: np.ndarray, m: np.ndarray, r: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    if family == "gaussian":
        return random.normal(m, r**-0.5)
    if family in ("binomial", "cloglog"):
        return random.binomial(trials.astype(np.int64), _chance(family, m)).astype(float)
    if family == "negative_binomial":
        m = np.minimum(m, 1e280) * random.gamma(r, 1 / r, m.shape)
    return np.where(m < _NOISELESS, random.poisson(np.minimum(m, _NOISELESS)), np.round(m))


def tails(family: str, y: np.ndarray, trials: np.ndarray, m: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The probabilities of less than y, of y itself and of more, along a new first axis."""
    from scipy import stats  # It is slow to load, and the health check uses the rest of this module.

    if family == "gaussian":
        score = (y - m) * np.sqrt(r)
        return np.array([special.ndtr(score), 0 * score, special.ndtr(-score)])
    if family == "poisson":
        law, arguments = stats.poisson, [m]
    elif family == "negative_binomial":
        law, arguments = stats.nbinom, [r, r / (r + m)]
    else:
        law, arguments = stats.binom, [trials, _chance(family, m)]
    return np.array([law.cdf(y - 1, *arguments), law.pmf(y, *arguments), law.sf(y, *arguments)])


def normal_scores(probabilities: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Randomised quantile residuals (Dunn and Smyth 1996) from `tails`, each taken from its nearer end."""
    less, same, more = probabilities
    share = random.random(same.shape)
    below, above = less + share * same, more + (1 - share) * same
    size = -special.ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny))
    return np.where(below < above, -size, size)
