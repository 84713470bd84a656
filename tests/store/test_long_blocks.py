"""Large pairwise stores: blocks that save as they go, and the ledger that spares reading them."""

import shutil

import numpy as np
import pytest

import dot
from dot.errors import Superseded
from dot.execution.pairwise import blocks
from dot.store import fence, matrices

MEASURES = np.eye(30)
TRUTH = np.subtract.outer(range(30), range(30)) ** 2


@pytest.fixture
def short_slices(monkeypatch):
    monkeypatch.setattr("dot.execution.pairwise.job.batch_size", lambda *_: 10)
    monkeypatch.setattr("dot.execution.pairwise.job.SLICE_SECONDS", 0)
    monkeypatch.setattr(blocks, "SAVE_SECONDS", 0)


def test_a_block_that_dies_keeps_what_it_had_saved(short_slices, tmp_path, monkeypatch):
    real = blocks._solve_slice
    sizes = []

    def dying(*arguments):
        sizes.append(len(arguments[2]))
        if len(sizes) == 3:
            raise MemoryError
        return real(*arguments)

    monkeypatch.setattr(blocks, "_solve_slice", dying)
    monkeypatch.setattr(blocks, "_solve_at_once", lambda *_: 0)
    with pytest.raises(MemoryError):
        dot.pairwise(MEASURES, store=tmp_path, chunks=30)
    assert dot.open(tmp_path)._summary()["solved"] == sum(sizes[:2])
    np.testing.assert_allclose(dot.pairwise(MEASURES, store=tmp_path).cost, TRUTH)
    assert sum(sizes) - sizes[2] == 435


def test_on_a_cluster_a_long_block_goes_in_pieces(short_slices, client, tmp_path, monkeypatch):
    monkeypatch.setattr("dot.execution.pairwise.stream.RETURN_SECONDS", 0)
    options = {"store": tmp_path, "chunks": 6, "reg": 1, "tol": 1e-9, "client": client}
    measures = np.random.default_rng(0).random((8, 9))
    for max_iter in (1, 2):  # pairs that stop at the limit are tried once in a run
        with pytest.warns(dot.ConvergenceWarning):
            assert dot.pairwise(measures, max_iter=max_iter, **options)._summary()["max_iter"] == 36
    reports = []
    result = dot.pairwise(measures, progress=reports.append, **options)
    assert [report["done"] for report in reports][-1] == 36 and len(reports) > 3
    np.testing.assert_allclose(result.cost, dot.pairwise(measures, reg=1, tol=1e-9).cost, rtol=1e-6)


def test_a_resumed_job_reads_only_the_blocks_that_changed(tmp_path, monkeypatch):
    def stop(report):
        if report["done"] > 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dot.pairwise(MEASURES, store=tmp_path / "a", chunks=5, progress=stop)
    shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copy)
    (tmp_path / "b/checkpoint/ledger").write_bytes(b"damaged")
    for store in "ab":
        (tmp_path / store / "cost/c/0/1").write_bytes(b"damaged")
    read = []
    real = matrices.Matrices.read
    monkeypatch.setattr(matrices.Matrices, "read", lambda *arguments: read.append(arguments) or real(*arguments))
    for store, most in (("a", 9), ("b", 21)):
        read.clear()
        np.testing.assert_allclose(dot.pairwise(MEASURES, store=tmp_path / store).cost, TRUTH)
        assert len(read) == most


def test_a_task_that_was_given_up_cannot_undo_its_successor(tmp_path):
    dot.pairwise(MEASURES, store=tmp_path, chunks=30)
    cost = dot.open(tmp_path)._variables["cost"]
    with fence.fenced(str(tmp_path)) as job:
        stored = matrices.Matrices({"cost": cost}, True, str(tmp_path), job)
        with pytest.raises(Superseded), stored.owning((0, 0)) as lost:
            with stored.owning((0, 0)) as successor:
                successor.write(slice(0, 30), slice(0, 30), {"cost": TRUTH + 1})
            lost.write(slice(0, 30), slice(0, 30), {"cost": TRUTH * np.nan})
    np.testing.assert_array_equal(cost[:], TRUTH + 1)
