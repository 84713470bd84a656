"""These tests run on a GPU if there is one. Else `make test-gpu` puts a mock device under CuPy."""

import contextlib
import os

import pytest

from tests.gpu import mock

IS_MOCK = bool(os.environ.get("DASK_OT_MOCK_GPU"))
if IS_MOCK:
    mock.install()


@pytest.fixture(autouse=True)
def launches_are_sound():
    yield
    faults, mock.FAULTS[:] = set(mock.FAULTS), []
    assert not faults


@pytest.fixture
def however_small(monkeypatch):
    """With ``device="gpu"``, a method that can run on the GPU does so even where the host would be quicker."""
    monkeypatch.setattr("dot.solvers.select._SPARE_SECONDS", float("inf"))


@pytest.fixture(params=["forwards", "backwards"][: 1 + IS_MOCK])
def either_order(request):
    """Runs a test with the mock's threads in both orders."""
    with mock.reversed_order() if request.param == "backwards" else contextlib.nullcontext():
        yield
