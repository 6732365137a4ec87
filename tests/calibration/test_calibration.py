"""A quick part of benchmarks/calibration. Right samplers fail each test at about one seed in 10,000."""

import numpy as np
import pandas as pd
import pytest
from calibration import study
from calibration.cases import CASES
from calibration.uniformity import p_value

from carmcmc.engine.settings import METHODS

FALSE_ALARM = 1e-4
REPLICATES = 40


def failures(rows):
    table = study.by_quantity(rows)
    return table.loc[table["p"] <= FALSE_ALARM / len(table), "quantity"].tolist()


@pytest.mark.parametrize(("case", "method"), [("bound", "auto"), ("icar", "block"), ("car", "sequential")])
def test_a_sampler_is_calibrated(case, method):
    assert not failures(study.run(case, method, REPLICATES))


@pytest.mark.parametrize("method", METHODS)
def test_the_ranks_of_all_models_together_are_uniform(method):
    rows = pd.concat(study.run(name, method, 1) for name, case in CASES.items() if method in case.thin)
    for quantity in ("intercept", "total", "log likelihood"):
        assert p_value(rows.loc[rows["quantity"] == quantity, "rank"]) > FALSE_ALARM / 3


def test_a_wrong_acceptance_ratio_is_caught():
    assert "field_sigma" in failures(study.run("icar", "sequential", 100, fault="dimension+3"))


def test_a_run_carries_on_from_its_records(tmp_path):
    study.run("rw1", "block", 1, folder=tmp_path)
    resumed, unbroken = study.run("rw1", "block", 2, folder=tmp_path), study.run("rw1", "block", 2)
    assert np.array_equal(resumed["rank"], unbroken["rank"])
    assert len((tmp_path / "rw1_block.jsonl").read_text().splitlines()) == 2
