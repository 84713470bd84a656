"""Dask moves arrays on the device between workers, whenever it sees fit."""

import numpy as np
import pytest

import dot
from dot.io.samples import rings
from tests.chaos import small_cluster


@pytest.mark.timeout(120)
@pytest.mark.parametrize("method", ["auto", "ibp"])
def test_a_retiring_worker_hands_over_its_chunks(method):
    images = rings(8, (12, 12))
    options = {"device": "gpu", "reg": 2, "chunks": 4, "method": method, "tol": 1e-2, "dtype": "float64"}
    with small_cluster(2) as client:
        leaving, staying = client.cluster.workers.values()
        held = []

        def retire(_):
            if not held:
                held.extend(leaving.data)
                client.retire_workers([leaving.address], close_workers=False)

        found = dot.barycenter(images, client=client, progress=retire, **options)
        received = {key for transfer in staying.transfer_incoming_log for key in transfer["keys"]}
    assert any(key[0].startswith("measures") for key in received.intersection(held))
    np.testing.assert_allclose(found.barycenter, dot.barycenter(images, **options).barycenter, atol=1e-9)
