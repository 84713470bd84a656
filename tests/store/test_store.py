import errno
import json
import shutil

import dask.array as da
import numpy as np
import pytest
import zarr

import dot
from dot.solvers.select import BARYCENTER_METHODS, TRANSPORT_METHODS
from dot.store import fence

IMAGES = dot.read("sample:rings", count=6, resize=10).load()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stop_short(job, *arguments, **options):
    with pytest.warns(dot.ConvergenceWarning):
        return job(*arguments, **options)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.mark.parametrize("method", BARYCENTER_METHODS)
@pytest.mark.parametrize("debias", [False, True])
def test_a_barycenter_goes_on_with_other_chunks(method, debias, store):
    options, reports = {"method": method, "tol": 1e-4, "debias": debias, "reg": 0.7}, []
    short = stop_short(dot.barycenter, IMAGES, store=store, max_iter=9, chunks=4, **options)
    assert (
        dot.open(store).cost
        == short.cost
        == stop_short(dot.barycenter, IMAGES, store=store, max_iter=9, **options).cost
    )
    result = dot.barycenter(da.from_array(IMAGES, 1), store=store, progress=reports.append, **options)
    assert reports[0]["iteration"] == 10 and result.history["iteration"][0] == 1
    assert np.abs(result.barycenter - dot.barycenter(IMAGES, **options).barycenter).sum() < 5e-3
    assert not list(store.glob("checkpoint/*/state"))


@pytest.mark.parametrize(
    "options", [*({"method": name} for name in TRANSPORT_METHODS if name != "exact"), {"reg": 1}, {"regularizer": "l2"}]
)
def test_transport_goes_on_exactly_where_it_stopped(options, store):
    whole = dot.transport(*IMAGES[:2], **options)
    stop_short(dot.transport, *IMAGES[:2], store=store, max_iter=2, **options)
    result = dot.transport(*IMAGES[:2], store=store, **options)
    assert (result.cost, result.iterations) == (whole.cost, whole.iterations)
    np.testing.assert_array_equal(dot.open(store).plan, whole.plan)


def test_checkpoints_renew_the_bounds_rarely_and_keep_the_last_ones_on_show(general_solver, store, monkeypatch):
    for name, value in {
        "driver._CHECKPOINT_SECONDS": 1e-9,
        "loop._SAVING_SHARE": np.inf,
        "driver._RESULT_EVERY": 3,
    }.items():
        monkeypatch.setattr(f"dot.execution.{name}", value)
    shown, reports = [], []

    def look(report):
        shown.append(dot.open(store).iterations)
        if report["iteration"] == 9:
            raise RuntimeError

    with pytest.raises(RuntimeError):
        dot.barycenter(IMAGES, store=store, progress=look)
    assert shown == [0, 0, 0, 3, 3, 3, 6, 6, 6] and dot.open(store).status == dot.Status.UNSOLVED
    stop_short(dot.barycenter, IMAGES, store=store, progress=reports.append, max_iter=10)
    assert reports[0]["iteration"] == 9
    monkeypatch.setattr("dot.execution.driver._RESULT_EVERY", 99)
    stop_short(dot.barycenter, IMAGES, store=store, progress=look, max_iter=13)
    assert shown[9:] == [10, 10, 10]


def test_a_stop_during_the_self_terms_keeps_the_main_solve(store, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    options, reports = {"reg": 0.5, "debias": True}, []
    whole = dot.transport(*IMAGES[:2], **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("dot.execution.transport.TransportJob.completed", stop)
        dot.transport(*IMAGES[:2], store=store, **options)
    assert not dot.open(store).converged
    result = dot.transport(*IMAGES[:2], store=store, progress=reports.append, **options)
    assert reports[0]["iteration"] == whole.iterations + 1
    assert result.divergence == pytest.approx(whole.divergence, rel=1e-9)


def test_a_finished_store_is_returned_untouched(store):
    first, before = dot.barycenter(IMAGES, store=store), contents(store)
    again = dot.barycenter(IMAGES, store=store, progress=pytest.fail)
    assert again.cost == first.cost and contents(store) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda store: dot.barycenter(IMAGES, store=store, reg=2), r"reg is 1\.0 there and 2\.0 here"),
        (lambda store: dot.barycenter(IMAGES[::-1], store=store, reg=1), "differs in its measures"),
        (lambda store: dot.barycenter(IMAGES, store=store, reg=1, weights=range(6)), "differs in its weights"),
        (lambda store: dot.barycenter(IMAGES, dot.Grid((10, 10), 2), store=store, reg=1), "spacing is"),
        (lambda store: dot.pairwise(IMAGES, store=store), "holds a barycenter job"),
        (lambda store: dot.barycenter(IMAGES * 0, store=store, overwrite=True), "no mass"),
    ],
)
def test_another_job_is_refused_naming_the_difference(change, message, store):
    dot.barycenter(IMAGES, store=store, reg=1)
    before = contents(store)
    with pytest.raises(dot.InputError, match=message):
        change(store)
    assert contents(store) == before


def test_the_same_costs_are_known_however_they_are_held(store):
    costs = np.random.default_rng(0).integers(0, 9, (100, 100))
    dot.transport(*IMAGES[:2], dot.Matrix(costs), store=store, reg=1)
    dot.transport(*IMAGES[:2], dot.Matrix(da.from_array(costs, 30)), store=store, reg=1, progress=pytest.fail)
    with pytest.raises(dot.InputError, match="differs in its space"):
        dot.transport(*IMAGES[:2], dot.Matrix(costs.T), store=store, reg=1)


def test_overwrite_replaces_our_store_and_nothing_else(store, tmp_path):
    dot.pairwise(IMAGES, store=store)
    (store / "notes.txt").write_text("mine")
    dot.barycenter(IMAGES, store=store, overwrite=True)
    assert (store / "notes.txt").exists() and not (store / "row").exists() and dot.open(store).converged
    zarr.create_array(tmp_path / "theirs.zarr", data=np.ones(3))
    (tmp_path / "folder" / "checkpoint").mkdir(parents=True)
    before = contents(tmp_path)
    for place in ("theirs.zarr", "folder", "out.zarr/notes.txt", "."):
        with pytest.raises(dot.InputError, match="not a dask-ot store"):
            dot.barycenter(IMAGES, store=tmp_path / place, overwrite=True)
    assert contents(tmp_path) == before


def test_a_newer_format_is_left_alone(store):
    dot.barycenter(IMAGES, store=store)
    (store / "zarr.json").write_text(
        (store / "zarr.json").read_text().replace('"format_version": 2', '"format_version": 3')
    )
    for attempt in (lambda: dot.open(store), lambda: dot.barycenter(IMAGES, store=store, overwrite=True)):
        with pytest.raises(dot.InputError, match=r"format version 3.*Upgrade"):
            attempt()


@pytest.mark.parametrize(
    "damage", [lambda path: path.write_bytes(path.read_bytes()[:-9] + b"123456789"), lambda path: path.unlink()]
)
@pytest.mark.parametrize("part", ["state/c/0", "rows/c/0/0"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(part, damage, store, tmp_path, caplog):
    for max_iter in (3, 6):
        stop_short(dot.barycenter, IMAGES, store=store, max_iter=max_iter)
    newer, older = json.loads((store / "zarr.json").read_text())["attributes"]["checkpoints"]
    damage(store / "checkpoint" / newer / part)
    hopeless, reports = shutil.copytree(store, tmp_path / "hopeless.zarr"), []
    assert dot.barycenter(IMAGES, store=store, progress=reports.append).converged
    assert reports[0]["iteration"] == 4 and "seems damaged" in caplog.text
    damage(hopeless / "checkpoint" / older / part)
    with pytest.raises(dot.InputError, match="No whole checkpoint is left"):
        dot.barycenter(IMAGES, store=hopeless)
    assert dot.open(hopeless).iterations == 6


@pytest.mark.parametrize("job", [dot.barycenter, dot.pairwise])
@pytest.mark.parametrize("writes", [1, 4, 9, 14, 30])
def test_a_full_disk_keeps_what_was_stored(job, writes, store, monkeypatch):
    options = {"store": store, "reg": 1, "chunks": 2}
    stop_short(job, IMAGES, max_iter=3, **options)
    left = iter(range(writes))

    def filling(real):
        def write(self, *arguments, **more):
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(self, *arguments, **more)

        return write

    with monkeypatch.context() as patch:
        for kind, name in ((zarr.storage.LocalStore, "set"), (fence.Fence, "put")):
            patch.setattr(kind, name, filling(getattr(kind, name)))
        with pytest.raises(dot.JobError, match="No space left"):
            job(IMAGES, **options, **({"checkpoint_every": 1e-6} if job is dot.barycenter else {}))
    assert np.isfinite(dot.open(store).cost).all()
    np.testing.assert_allclose(job(IMAGES, **options).cost, job(IMAGES, reg=1).cost, rtol=1e-3)


def test_resume_solves_only_the_missing_blocks(store):
    def stop(report):
        raise KeyboardInterrupt

    measures, reports = np.eye(24), []
    with pytest.raises(KeyboardInterrupt):
        dot.pairwise(measures, store=store, chunks=4, progress=stop)
    partial, truth = dot.open(store), np.subtract.outer(range(24), range(24)) ** 2
    known = ~np.isnan(partial.cost)
    assert not partial.converged and 0 < known.sum() < 24**2 and np.array_equal(known, partial.status > 0)
    np.testing.assert_allclose(partial.cost[known], truth[known])
    assert partial._summary()["solved"] == np.triu(known, 1).sum()
    stamps = {path: path.stat().st_mtime_ns for path in store.glob("cost/c/*/*")}
    with pytest.raises(dot.InputError, match=r"reg is None there and 1\.0 here"):
        dot.pairwise(measures, store=store, reg=1)
    np.testing.assert_allclose(dot.pairwise(measures, store=store, progress=reports.append).cost, truth)
    assert len(reports) == 21 - sum(int(path.parent.name) <= int(path.name) for path in stamps)
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}


def test_a_large_pairwise_store_opens_lazily(store):
    stop_short(dot.pairwise, np.ones((5000, 2)), store=store, max_time=0)
    assert isinstance((distance := dot.open(store).distance), da.Array) and np.isnan(distance[7, 4000].compute())


def test_a_job_without_a_checkpoint_opens_as_unsolved_and_shows_how_far_it_is(general_solver, store, cli, monkeypatch):
    monkeypatch.setattr("dot.execution.loop._LOOK_SECONDS", 0)

    def look(report):
        shown = json.loads(cli("show", store, "--json")[1])
        assert shown.get("latest", {}).get("iteration", 0) == report["iteration"] - 1
        assert (result := dot.open(store)).barycenter is None and np.isnan(result.cost) and "unsolved" in repr(result)
        looked.append(True)

    looked = []
    dot.barycenter(IMAGES, store=store, progress=look, tol=0.1)
    assert looked
