"""These tests run on a GPU if there is one. Else `make test-gpu` puts a mock device under CuPy."""

import os

from tests.gpu import mock

if os.environ.get("DASK_OT_MOCK_GPU"):
    mock.install()
