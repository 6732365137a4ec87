"""What the benchmarks of simulated replicates share: their options, their records and their errors."""

import json
import time
from pathlib import Path

import pandas as pd

_MAY_CHANGE = ("replicates", "records")


def add_options(parser, *, replicates, draws, warmup):
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--draws", type=int, default=draws, help="of the one chain of each fit")
    parser.add_argument("--warmup", type=int, default=warmup)
    parser.add_argument("--records", type=Path, help="keep each replicate in this file, and carry on from it")


def replicated(replicate, args):
    """The rows that `replicate(seed)` gives for each seed, with the CPU seconds of their replicate."""
    settings = {name: value for name, value in vars(args).items() if name not in _MAY_CHANGE}
    done = []
    if args.records and args.records.exists():
        done = [json.loads(line) for line in args.records.read_text().splitlines()]
        if done and done[0]["settings"] != settings:
            raise SystemExit(f"{args.records} was made with other settings: {done[0]['settings']}")
    for seed in range(len(done), args.replicates):
        start = time.process_time()
        rows = pd.DataFrame(replicate(seed)).assign(seed=seed)
        rows["seconds"] = time.process_time() - start
        done.append({"settings": settings, "rows": rows.to_dict("records")})
        if args.records:
            with args.records.open("a") as file:
                print(json.dumps(done[-1]), file=file)
    return pd.DataFrame([row for record in done[: args.replicates] for row in record["rows"]])


def with_error(values, digits):
    """The mean, and its standard error in brackets."""
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"
