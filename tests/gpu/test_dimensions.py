"""Jobs along named dimensions give on the device what they give on the host."""

import numpy as np
import pytest
import xarray as xr

import dot
from tests.gpu import mock
from tests.gpu.conftest import IS_MOCK

VALUES = np.random.default_rng(0).normal(size=(2, 3, 5, 6))
VALUES[1, 2] = 0
FIELDS = xr.DataArray(VALUES, {"y": np.arange(5.0), "x": np.arange(6.0)}, ("time", "member", "y", "x"))
JOBS = {
    "barycenter": lambda **options: dot.barycenter(FIELDS, dim="member", rescale=True, **options),
    "pairwise": lambda **options: dot.pairwise(FIELDS, dim="member", **options),
    "paired": lambda **options: dot.paired(FIELDS, FIELDS[:, 0], **options),
}


@pytest.mark.parametrize("name", JOBS)
def test_signed_fields_with_an_empty_one(name, however_small):
    options = {"signed": True, "reg": 1.0, "tol": 1e-8}
    expected = JOBS[name](**options).to_xarray()
    mock.COUNTS.clear()
    xr.testing.assert_allclose(
        JOBS[name](device="gpu", **options).to_xarray()[["distance", "status"]], expected[["distance", "status"]]
    )
    assert mock.COUNTS["launches"] or not IS_MOCK


def test_shapes_stay_on_the_host():
    shapes = list(map(dot.Shape, VALUES[0]))
    np.testing.assert_array_equal(dot.pairwise(shapes, device="gpu").cost, dot.pairwise(shapes).cost)
    assert dot.transport(*shapes[:2], device="gpu").cost == dot.transport(*shapes[:2]).cost
