"""Whether fused sources can tell how many animals there are, and agree about it."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np
from scipy import special

from carmcmc.errors import InputError, InputWarning
from carmcmc.model.formula import INTERCEPT
from carmcmc.model.parameters import Parameter
from carmcmc.model.parts import Observations
from carmcmc.model.priors import Flat, Prior

# A prior is informative if its sd on the log is below this. That of Uniform(0, 1) is 0.8.
_INFORMATIVE = 0.5
_DISAGREEMENT = 10


def check_level(
    sources: Sequence[Observations], priors: Mapping[str, Prior | float], parameters: Sequence[Parameter]
) -> None:
    """The counts give only the product of the intensity and each source's own factor. One must be known."""
    if all(source.units is None for source in sources):
        return
    free = {parameter.name: parameter for parameter in parameters}

    def is_vague(name: str) -> bool:
        prior = priors.get(name)
        if not isinstance(prior, Prior):
            return False
        quantiles = special.ndtr(np.array([-1.0, 1.0]))
        if name not in free:
            ends = prior.quantile(quantiles)
        else:
            ends = free[name].from_prior(prior, quantiles).clip(*free[name].support)
            ends = ends * free[name].unit if free[name].kind == "real" else np.log(free[name].natural(ends))
        return abs(ends[1] - ends[0]) > 2 * _INFORMATIVE

    unknown = {source.name: [name for name in _factors(source) if is_vague(name)] for source in sources}
    if all(unknown.values()) and (INTERCEPT not in priors or is_vague(INTERCEPT)):
        names = [name for each in unknown.values() for name in each]
        problem = f"Abundance cannot be identified: the data give only the intensity times {' and times '.join(names)}"
        remedy = (
            f"Fix {'one of these' if len(names) > 1 else 'that'}, give it an informative prior or tag data, or add a "
            "source that can be calibrated, such as transects with recorded distances and a known availability."
        )
        if any(isinstance(priors.get(name), Flat) for name in names):
            raise InputError(f"{problem}, and a prior is Flat(). {remedy}")
        _warn(f"{problem}, so the priors decide every total. {remedy}")
    _check_agreement([source for source in sources if not unknown[source.name]])
    _check_confounding(sources, priors)
    _check_groups(sources)


def _factors(source: Observations) -> Sequence[str]:
    if source.units is not None:
        return source.units.unmeasured
    return [f"{source.name}_{INTERCEPT}", f"{source.name}_detection_{INTERCEPT}"]


def _check_agreement(sources: Sequence[Observations]) -> None:
    """Two sources that each set the level, at odds where they overlap, mean a wrong unit or a missing factor."""
    counted = [source for source in sources if source.family in ("poisson", "negative_binomial")]
    for high, low in permutations(counted, 2):
        if high.units is None and low.units is None:
            continue
        (many, over), (few, under) = (_totals(one, other) for one, other in ((high, low), (low, high)))
        if many >= 10 and many * under > _DISAGREEMENT * (few + 3) * over > 0:
            _warn(
                f"Where they overlap, {high.name} suggests about {many / over:.3g} animals per unit of area and "
                f"{low.name} about {few / under:.3g}, yet both are taken at face value. Check the units of effort, "
                "duration and rate. Counts or Points whose efficiency is unknown need formula='~ 1'."
            )


def _totals(source: Observations, other: Observations) -> tuple[float, float]:
    shared = np.isin(source.site, other.site)
    return source.events()[shared].sum(), source.exposure.mean(axis=0, dtype=float)[shared].sum()


def _check_confounding(sources: Sequence[Observations], priors: Mapping[str, Prior | float]) -> None:
    """With no distances to go by, a term that is in the intensity too can be told apart only by another source."""
    if len(sources) > 1 or (units := sources[0].units) is None:
        return
    for prefix in (f"{sources[0].name}_{of}_" for of in ("probability", "scale")):
        for name in (name for name in priors if name.startswith(prefix)):
            both = all(isinstance(priors.get(each), Prior) for each in (name, name.removeprefix(prefix)))
            if both and np.isnan(units.events.distance).all():
                _warn(
                    f"The data cannot tell {name} from the intensity's own term {name.removeprefix(prefix)!r}, so "
                    "the priors decide both. Drop one, or add another source."
                )


def _check_groups(sources: Sequence[Observations]) -> None:
    units = {source.name: source.units for source in sources if source.units is not None}
    grouped = [name for name, each in units.items() if (each.events.size > 1).any()]
    for name, each in units.items():
        if grouped and not each.individuals and f"{name}_rate" not in each.unmeasured:
            _warn(
                f"{grouped[0]} counts groups, but the tags of {name} give the calls of one animal. Multiply their "
                "rates by the mean size of a group, or give each animal a row in place of a 'size'."
            )


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)
