"""Measures that do not fit in memory."""

import dask.array as da
import numpy as np
import pytest

import dot
from dot.execution.workers.executor import culled
from dot.io.samples import rings

# In a process of its own, since tracemalloc also counts what other tests' clusters allocate.
WITHIN_A_QUARTER = """
import tracemalloc
import dask, numpy as np, zarr
import dot
from dot.io.samples import rings
from dot.arrays.stored import as_dask

some = rings(50, (24, 24)) + 1e-4
stored = zarr.create_array("in.zarr", shape=(8000, 24, 24), chunks=(100, 24, 24), dtype=float, compressors=None)
stored[:] = np.tile(some, (160, 1, 1))
options = {"reg": 30, "tol": 1e-2, "max_iter": 1000}  # with a limit, the small job takes the same solver
expected = dot.barycenter(some, **options)
limit = stored.nbytes / 4
with dask.config.set(num_workers=1):
    dot.barycenter(as_dask(stored)[:1000], memory_limit=limit, **options)  # imports and compiles
    tracemalloc.start()
    result = dot.barycenter(stored, memory_limit=limit, **options)
    print(tracemalloc.get_traced_memory()[1] / limit)
np.testing.assert_allclose(result.barycenter, expected.barycenter, rtol=1e-4)
np.testing.assert_allclose(result.costs, np.tile(expected.costs, 160), rtol=1e-4)
"""


@pytest.mark.slow
def test_an_input_four_times_the_memory_is_solved_within_it(python):
    assert float(python("-c", WITHIN_A_QUARTER)) < 1


@pytest.mark.parametrize("kind", ["grid", "clouds", "aam"])
def test_streamed_chunks_give_the_same_and_resume(kind, client, tmp_path):
    random = np.random.default_rng(0)
    measures = rings(12, (12, 12))
    options = {"tol": 1e-3, "chunks": 1} | ({"method": "aam", "reg": 9} if kind == "aam" else {})
    if kind == "clouds":
        measures = [dot.Cloud(random.random((30 + number, 2))) for number in range(12)]
        options = {"support": random.random((40, 2)), "reg": 0.05, "tol": 1e-3}
    needed = dot.barycenter(measures, client=client, dry_run=True, **options | {"memory_limit": None})
    tight = {"client": client, "store": tmp_path, "memory_limit": needed.memory_per_worker}
    while (plan := dot.barycenter(measures, dry_run=True, **options, **tight)).chunks_streamed < 6:
        tight["memory_limit"] = min(plan.memory_per_worker - 1, 0.99 * tight["memory_limit"])
    with pytest.warns(dot.ConvergenceWarning):
        dot.barycenter(measures, max_iter=2, **options, **tight)
    result = dot.barycenter(measures, **options, **tight)
    assert np.abs(result.barycenter - dot.barycenter(measures, **options).barycenter).sum() < 4e-3


def test_a_batch_of_pieces_carries_only_its_own_tasks(client):
    values = np.arange(4000.0).reshape(1000, 4)
    pieces = list((da.from_array(values, (4, 4)) + 1).rechunk((2, 4)).to_delayed().ravel())
    some = culled(pieces[7:10])
    assert len(some[0].dask) < 20
    np.testing.assert_array_equal(np.concatenate(client.gather(client.compute(some))), values[14:20] + 1)
