"""What every effect provides."""

from abc import ABC, abstractmethod

from carmcmc.model.parts import Context, Field


class Effect(ABC):
    """A Gaussian prior with a sparse precision, on one part of the log intensity."""

    name: str

    @abstractmethod
    def _build(self, context: Context) -> Field:
        """Declare the parameters, and give the precision as fixed matrices times formulas in them."""
