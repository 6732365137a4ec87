"""Data from a known truth."""

from carmcmc.simulate.prior import from_prior
from carmcmc.simulate.survey import survey
from carmcmc.simulate.tracks import animal_tracks

__all__ = ["animal_tracks", "from_prior", "survey"]
