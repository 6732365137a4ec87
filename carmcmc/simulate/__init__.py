"""Data from a known truth."""

from carmcmc.simulate.movement import encounters
from carmcmc.simulate.pods import pod_study
from carmcmc.simulate.prior import from_prior
from carmcmc.simulate.survey import survey
from carmcmc.simulate.tracks import animal_tracks

__all__ = ["animal_tracks", "encounters", "from_prior", "pod_study", "survey"]
