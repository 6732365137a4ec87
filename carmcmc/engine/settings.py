"""What decides a run's draws, apart from the model."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from carmcmc.errors import InputError
from carmcmc.space.checks import whole_number

METHODS = ("auto", "block", "sequential")


def seed_number(seed: Any) -> int:
    """The seed as an integer that can be recorded. None gives a fresh one."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more, or None.")
    return int(seed)


@dataclass(frozen=True)
class Settings:
    """With these and the model fixed, draw i of each chain is fixed too, however many are taken."""

    method: str
    chains: int
    warmup: int
    thin: int
    seed: int

    @classmethod
    def checked(cls, method: Any, chains: Any, warmup: Any, thin: Any, seed: Any) -> "Settings":
        if method not in METHODS:
            raise InputError(f"method is {method!r}. Use one of: {', '.join(map(repr, METHODS))}.")
        counts = (
            whole_number(chains, "chains", 1),
            whole_number(warmup, "warmup", 0),
            whole_number(thin, "thin", 1, 2**40),
        )
        return cls(method, *counts, seed_number(seed))
