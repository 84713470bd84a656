"""Whole solves off the CPU. array-api-strict's second device raises wherever host and device arrays mix."""

import warnings

import array_api_strict
import numpy as np
import pytest

import dot
from dot.devices import Device, gpu_memory
from dot.geometry.build import operator_for
from tests.oracles import dense, histograms, spaces

STRICT, HAS_GPU = Device("array_api_strict", "device1"), bool(gpu_memory()[0])
DEVICES = [
    pytest.param(STRICT, id="second device"),
    pytest.param("gpu", marks=pytest.mark.skipif(not HAS_GPU, reason="there is no GPU")),
]
NAMES = ["grid", "cityblock volume", "euclidean grid", "sqeuclidean", "function", "matrix", "forbidden"]


def inputs(name):
    random, space = np.random.default_rng(0), spaces()[name]
    return space, *(histograms(random, 2, size, 0.2 * (name != "forbidden")) for size in dense(space).shape)


def assert_same(job, device, *arguments, **options):
    options = {"reg": 0.3, "tol": 1e-6} | options
    expected, found = job(*arguments, **options), job(*arguments, device=device, **options)
    np.testing.assert_allclose([found.cost, found.lower], [expected.cost, expected.lower], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", NAMES)
def test_all_jobs_agree_with_the_cpu(name, device):
    space, left, right = inputs(name)
    assert_same(dot.barycenter, device, left, space)
    assert_same(dot.transport, device, left[0], right[0], space)
    assert_same(dot.pairwise, device, left, space, others=right)


@pytest.mark.parametrize("device", DEVICES)
def test_the_other_paths_agree_too(device):
    space, left, right = inputs("grid")
    assert_same(dot.barycenter, device, left, space, method="aam", reg=1, tol=1e-5)
    assert_same(dot.barycenter, device, left, space, debias=True, reg=0.02, tol=1e-5, weights=[1, 0])
    for options in ({"method": "apdagd"}, {"mass": 0.5}, {"chunks": 8}, {"dtype": "float32"}):
        assert_same(dot.transport, device, left[0], right[0], space, **options)
    assert_same(dot.pairwise, device, [dot.Cloud(np.arange(size) / 3) for size in (2, 5, 3)])


@pytest.mark.parametrize("job", ["barycenter", "transport"])
def test_a_checkpoint_moves_between_devices(job, tmp_path):
    space, left, right = inputs("grid")
    arguments = (left, space) if job == "barycenter" else (left[0], right[0], space)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dot.ConvergenceWarning)
        for max_iter in (2, 4):
            getattr(dot, job)(*arguments, reg=0.1, store=tmp_path, device=STRICT, max_iter=max_iter)
    assert getattr(dot, job)(*arguments, reg=0.1, store=tmp_path).cost == pytest.approx(
        getattr(dot, job)(*arguments, reg=0.1).cost, rel=1e-3
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_pass_never_waits_for_the_device(name, monkeypatch):
    space, _, right = inputs(name)
    h, operator = STRICT.put(right), operator_for(space)
    for reading in ("__bool__", "__float__", "__int__", "__index__", "__dlpack__"):
        monkeypatch.setattr(type(h), reading, lambda *_, **__: pytest.fail("a value was read back"))
    assert operator.logsumexp(h, 0.1).device == operator.c_transform(h).device == array_api_strict.Device("device1")


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
def test_without_a_gpu_auto_uses_the_cpu_and_gpu_names_the_worker(client):
    assert dot.barycenter(np.eye(3), device="auto", client=client, dry_run=True).device == "cpu"
    with pytest.raises(dot.InputError, match=r"needs a GPU on every worker, but on tcp://127\.0\.0\.1"):
        dot.barycenter(np.eye(3), device="gpu", client=client)
