import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("CARMCMC_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """``data("bering_sea")`` is the folder of that real data set. The test skips where it is absent."""

    def folder(name):
        if not (DATA / name).is_dir():
            pytest.skip(f"the {name} data are not part of the project; set CARMCMC_DATA to their parent")
        return DATA / name

    return folder
