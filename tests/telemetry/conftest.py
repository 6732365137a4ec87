import numpy as np
import pytest

from carmcmc.simulate.tracks import animal_tracks


@pytest.fixture(scope="session")
def waves():
    """Habitat that changes over about the length of a step, between -1 and 1."""
    return lambda x, y: np.sin(x / 1.3) * np.cos(y / 1.7)


@pytest.fixture(scope="session")
def walk(waves):
    """Tracks that select `waves` with a coefficient of 0.8."""

    def walk(seed=1, **options):
        return animal_tracks(
            lambda x, y: 0.8 * waves(x, y), ceiling=0.8, seed=seed, **{"fixes": 150} | options
        )

    return walk


@pytest.fixture
def raster(tmp_path):
    """Write a function's values at the centres of square pixels, over a square round the origin."""
    rasterio = pytest.importorskip("rasterio")

    def raster(function, name="layer", *, reach=40, pixel=0.5, crs=None):
        ticks = np.arange(-reach, reach, pixel) + pixel / 2
        values = np.nan_to_num(function(*np.meshgrid(ticks, ticks[::-1])).astype(float), nan=-9999)
        transform = rasterio.Affine(pixel, 0, -reach, 0, -pixel, reach)
        path = tmp_path / f"{name}.tif"
        with rasterio.open(path, "w", "GTiff", *values.shape, 1, crs, transform, "float64", -9999) as file:
            file.write(values, 1)
        return path

    return raster
