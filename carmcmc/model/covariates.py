"""The covariates that a model was built on, kept as plain data so that it can be evaluated at new ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from carmcmc.model.domain import KEYS
from carmcmc.model.effects.base import Effect
from carmcmc.model.formula import mentioned


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns that the log intensity reads, with a value for each site.

    Attributes
    ----------
    values : dict
        By column, its numbers, or the position of each site's class among its `classes`.
    ordered : tuple
        The columns whose classes have an order.
    varying : dict
        By effect, the column that multiplies it.
    """

    values: dict[str, np.ndarray]
    classes: dict[str, pd.Index]
    ordered: tuple[str, ...]
    varying: dict[str, str]

    @classmethod
    def used_by(cls, formula: str, effects: Sequence[Effect], table: pd.DataFrame) -> "Covariates":
        varying = {effect.name: effect.varying for effect in effects if effect.varying is not None}
        grouping = [key for effect in effects for key in np.ravel(getattr(effect, "by", ())).tolist()]
        used = {*mentioned(formula, table), *varying.values(), *(key for key in grouping if key not in KEYS)}
        values, classes, ordered = {}, {}, []
        for name in sorted(name for name in used if isinstance(name, str)):
            if table[name].dtype.kind in "biuf":
                values[name] = np.array(table[name])
                continue
            column = pd.Categorical(table[name])
            values[name], classes[name] = np.array(column.codes), plain_classes(column.categories)
            ordered += [name] * bool(column.ordered)
        return cls(values, classes, tuple(ordered), varying)

    def table(self, values: dict[str, np.ndarray]) -> pd.DataFrame:
        """Values like its own, as a formula sees them."""
        columns = {
            name: pd.Categorical.from_codes(values[name], labels, ordered=name in self.ordered)
            for name, labels in self.classes.items()
        }
        return pd.DataFrame(values | columns)


def plain_classes(labels: pd.Index) -> pd.Index:
    """Numbers as they are, and anything else as text, since a store cannot hold every kind of label."""
    labels = labels.infer_objects()
    if labels.dtype.kind in "biuf":
        return pd.Index(np.asarray(labels))
    return pd.Index([str(label) for label in labels], dtype=object)
