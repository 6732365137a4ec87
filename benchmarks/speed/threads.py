"""Wall time of `sample` for two chains on two threads, beside that of two processes with one chain each."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

from cases import effort

import carmcmc as cm


def timed(data, chains, seed, start):
    model, sample = effort(data), cm.sample
    start.wait()
    began = time.perf_counter()
    fit = sample(model, chains=chains, draws=2000, seed=seed, progress=False)
    return time.perf_counter() - began, max(fit.info["steps"])


def run(options):
    context, rows = multiprocessing.get_context("spawn"), []
    for seed in options.seeds:
        row = {"seed": seed}
        for name, chains in {"threads": [2], "processes": [1, 1]}.items():
            with context.Manager() as manager, ProcessPoolExecutor(len(chains), context) as pool:
                start = manager.Barrier(len(chains))
                futures = [pool.submit(timed, options.data, count, seed, start) for count in chains]
                row[f"{name} s"], row[f"{name} steps"] = max(future.result() for future in futures)
        rows.append(row | {"ratio": row["threads s"] / row["processes s"]})
    yield "effort", rows
