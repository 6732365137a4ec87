import pytest

from carmcmc.linalg.cholesky import backend as chosen_backend
from carmcmc.linalg.threads import single_threaded_blas


@pytest.fixture(params=["cholmod", "scipy"])
def backend(request, monkeypatch):
    """Runs the test once with each Cholesky library."""
    monkeypatch.setenv("CARMCMC_CHOLESKY", request.param)
    if chosen_backend() != request.param:
        pytest.skip("scikit-sparse 0.4.16 is not installed")
    # Idle BLAS threads spin, which slows the small dense references on a busy machine.
    with single_threaded_blas():
        yield request.param
