"""What every source provides."""

from abc import ABC, abstractmethod

from carmcmc.model.parts import Context, Observations


class Source(ABC):
    """Data, and how they arise from the intensity."""

    name: str

    @abstractmethod
    def _build(self, context: Context) -> Observations:
        """Check the data against the grid, declare the parameters, and give the rows of the likelihood."""
