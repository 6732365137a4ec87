import pytest

from carmcmc.linalg.cholesky import backend as chosen_backend


@pytest.fixture(params=["cholmod", "scipy"])
def backend(request, monkeypatch):
    """Runs the test once with each Cholesky library."""
    monkeypatch.setenv("CARMCMC_CHOLESKY", request.param)
    if chosen_backend() != request.param:
        pytest.skip("scikit-sparse 0.4.16 is not installed")
    return request.param
