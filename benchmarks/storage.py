"""What a store costs in time, and what it saves in memory.

    python benchmarks/storage.py            # both parts; needs 4 GB of disk
    python benchmarks/storage.py memory --side 50 --draws 500

Each measurement of memory runs in a fresh process, so that its peak is its own. Linux and macOS only.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import carmcmc as cm
from carmcmc.engine.running import keepers

warnings.simplefilter("ignore", cm.ConvergenceWarning)


def lattice_model(side):
    grid = cm.Grid.regular((0, 0, side, side), cell_size=1, shape="square")
    x, y = grid.centres.T
    counts = np.random.default_rng(1).poisson(np.exp(1 + np.sin(x / 7) * np.cos(y / 5)))
    return cm.Model(grid, [cm.Counts(counts)])


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def peaks(side, draws, store):
    """The peak memory after sampling with its health check, and after the questions that users ask."""
    import matplotlib

    matplotlib.use("Agg")
    # The cheapest draws, since only their number matters here.
    options = {"method": "sequential", "warmup": 50, "seed": 1, "progress": False}
    cm.sample(lattice_model(side), draws=draws, store=store, **options)
    sampled, fit = peak_megabytes(), cm.load(store)
    surface = fit.intensity()
    fit.summary(), surface.summary(), surface.total(), surface.hotspots(neighbours=9), surface.plot()
    return sampled, peak_megabytes()


def memory(side, draws):
    print(f"Peak memory: {side * side:,} cells, 4 chains")
    print(f"{'draws':>8} {'store MB':>9} {'files':>6} {'sampling MB':>12} {'with summaries MB':>18}")
    results = []
    for count in (draws, 10 * draws):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh,
        ):
            results.append(fresh.submit(peaks, side, count, folder).result())
            sizes = [file.stat().st_size for file in Path(folder).rglob("*") if file.is_file()]
        print(
            f"{count:8,} {sum(sizes) / 1e6:9,.0f} {len(sizes):6} {results[-1][0]:12.0f} {results[-1][1]:18.0f}"
        )
    sampling, overall = np.divide(results[1], results[0])
    print(
        f"Ten times the draws take {sampling:.2f} times the memory, and {overall:.2f} with summaries (aim: 1.2)."
    )
    return max(sampling, overall) <= 1.2


def checkpoints(side, draws):
    """Time the store's own calls, since the gap between a run with a store and one without is mostly noise.

    The chains go on while the store is written, so what it costs them is its CPU time. Elapsed time, which
    includes waiting for the disk and for a core, is an upper bound.
    """
    spent, ended = {"making the store": [], "checkpoints": [], "writing draws": []}, np.zeros(2)

    def timed(owner, name, times):
        call = getattr(owner, name)

        def wrapper(*arguments):
            began = np.array([time.thread_time(), time.perf_counter()])
            result = call(*arguments)
            times.append((time.thread_time(), time.perf_counter()) - began)
            ended[:] = time.process_time(), time.perf_counter()
            return result

        setattr(owner, name, wrapper)

    timed(keepers, "create_store", spent["making the store"])
    timed(keepers.InStore, "_commit", spent["checkpoints"])
    timed(keepers.Writer, "append", spent["writing draws"])
    model = lattice_model(side)
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time(), time.perf_counter()
        cm.sample(model, draws=draws, seed=1, store=folder, progress=False)
    whole = ended - began
    print(
        f"Time: {side * side:,} cells, 4 chains of {draws:,} draws, {whole[0]:.0f} s of CPU in {whole[1]:.0f} s"
    )
    print(f"{'':17} {'calls':>6} {'of CPU':>7} {'of elapsed':>11}")
    spent["all"] = [one for times in spent.values() for one in times]
    for label, times in spent.items():
        cpu, elapsed = np.sum(times, axis=0) / whole
        print(f"{label:17} {len(times):6} {cpu:7.1%} {elapsed:11.1%}")
    print(f"The store takes {cpu:.1%} of the run's CPU time (aim: 5%).")
    return cpu < 0.05


def main():
    parts = {"memory": memory, "checkpoints": checkpoints}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--side", type=int, default=70, help="cells along each side of the grid")
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    met = [parts[name](arguments.side, arguments.draws) for name in parts if arguments.part in (name, None)]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
