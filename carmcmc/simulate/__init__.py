"""Data from a known truth."""

from carmcmc.simulate.movement import encounters
from carmcmc.simulate.pods import pod_study
from carmcmc.simulate.prior import from_prior
from carmcmc.simulate.scoring import scores
from carmcmc.simulate.survey import survey
from carmcmc.simulate.tracks import animal_tracks
from carmcmc.simulate.trapping import distance_capture
from carmcmc.simulate.whales import aerial_acoustic

__all__ = [
    "aerial_acoustic",
    "animal_tracks",
    "distance_capture",
    "encounters",
    "from_prior",
    "pod_study",
    "scores",
    "survey",
]
