"""Runs a model's chains side by side, and returns the fit."""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress

from carmcmc import __version__, _kernels
from carmcmc.engine.chain import Chain, ChainState, Job
from carmcmc.engine.settings import Settings, whole_number
from carmcmc.errors import ConvergenceWarning, InputError
from carmcmc.model.model import Model
from carmcmc.posterior.fit import Fit

_CHUNK_SECONDS, _CHUNK_VALUES = 0.25, 1 << 20


def sample(
    model: Model,
    *,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    thin: int = 1,
    seed: Any = None,
    method: str = "auto",
    workers: int | None = None,
    progress: bool = True,
) -> Fit:
    """Draw from a model's posterior.

    A fit that fails its health check comes with a `ConvergenceWarning` that says what to try.

    Parameters
    ----------
    draws, warmup : int
        The draws to keep from each chain, and those before them in which it settles and is tuned.
    chains : int
    thin : int
        Multiplies the work between kept draws.
    seed : int, optional
        The same seed gives the same draws, whatever `workers` is.
    method : {"auto", "block", "sequential"}
        The fast sampler, which also chooses how many iterations go into each draw; the block sampler of
        Ver Hoef et al. (2021); or one cell at a time.
    workers : int, optional
        How many chains run at once. By default one for each core.
    progress : bool
    """
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}. Make one with cm.Model.")
    settings, draws = Settings.checked(method, chains, warmup, thin, seed), whole_number("draws", draws, 1)
    workers = whole_number("workers", os.cpu_count() if workers is None else workers, 1)
    job = Job(model._structure, settings)
    problem = job.problem
    empty = problem.named(np.zeros((1, problem.size)), np.zeros((1, len(problem.parameters))))
    arrays = {name: np.empty((settings.chains, draws, *one.shape[1:])) for name, one in empty.items()}
    stop, end = np.zeros(1, np.uint8), settings.warmup + draws

    def run(index: int) -> ChainState:
        chain, size = Chain(job, index, stop=stop), 1
        while chain.position < end:
            first, began = chain.position, time.monotonic()
            for name, values in chain.advance(min(size, end - first)).items():
                arrays[name][index, first - settings.warmup : chain.position - settings.warmup] = values
            rate = (chain.position - first) / max(time.monotonic() - began, 1e-6)
            size = max(min(int(rate * _CHUNK_SECONDS), _CHUNK_VALUES // problem.size, 4 * size), 1)
            bars.update(tasks[index], completed=chain.position)
        return chain.state()

    with (
        Progress(console=Console(stderr=True), disable=not progress) as bars,
        ThreadPoolExecutor(workers) as pool,
    ):
        tasks = [bars.add_task(f"chain {index}", total=end) for index in range(settings.chains)]
        try:
            states = list(pool.map(run, range(settings.chains)))
        finally:
            stop[0] = 1
    fit = Fit(model, arrays, (settings.chains, draws), _info(settings, states))
    if not fit.check():
        failures = "\n".join(str(check) for check in fit.check().checks if check.status == "fail")
        warnings.warn(f"Do not trust this fit yet.\n{failures}", ConvergenceWarning, stacklevel=2)
    return fit


def _info(settings: Settings, states: list[ChainState]) -> dict[str, Any]:
    tried, accepted = _kernels.MEMORY.index("tried"), _kernels.MEMORY.index("accepted")
    return asdict(settings) | {
        "version": __version__,
        "steps": [state.steps for state in states],
        "settled": [state.settled for state in states],
        "acceptance": [
            {
                name: float(memory[accepted] / memory[tried])
                for name, memory in state.memory.items()
                if memory[tried]
            }
            for state in states
        ],
        "warmup_seconds": [float(state.seconds[0]) for state in states],
        "sampling_seconds": [float(state.seconds[1]) for state in states],
    }
