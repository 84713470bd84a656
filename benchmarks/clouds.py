"""One soft-minimum pass between two 3-D clouds, in float64 and with nothing to skip."""

import contextlib
import io
from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, say, timed

_SIZE, _REG = 10_000, 1.0


def _ours(x, y, dtype="float64"):
    history = dot.transport(
        dot.Cloud(x),
        dot.Cloud(y),
        reg=_REG,
        tol=1e-300,
        method="sinkhorn",
        max_iter=4 if dtype == "float32" else 9,
        dtype=dtype,
    ).history
    return np.diff(history["seconds"]).min() / 2


def _ott(x, y):
    import jax
    from ott.geometry.pointcloud import PointCloud

    jax.config.update("jax_enable_x64", True)

    def one_pass(size, x, y, f, g):
        return PointCloud(x, y, epsilon=_REG, batch_size=size).apply_lse_kernel(f, g, _REG, axis=1)[0]

    arrays = [jax.numpy.asarray(each) for each in (x, y, x[:, 0], y[:, 0])]
    passes = [jax.jit(partial(one_pass, size)) for size in (16, 100, 1000, None)]
    return min(timed(lambda run=run: run(*arrays).block_until_ready())[0] for run in passes)


def _pot(x, y):
    import ot

    solve = partial(
        ot.bregman.empirical_sinkhorn, x, y, _REG, isLazy=True, stopThr=0, numIterMax=1, warn=False, log=True
    )
    return min(timed(partial(solve, batchSize=size), 1)[0] for size in (10, 100)) / 2


def _geomloss(x, y, online):
    """The two reductions that GeomLoss's online and tensorized back ends are made of."""
    import torch

    x, y = torch.from_numpy(x), torch.from_numpy(y)
    h = y[:, 0].contiguous()
    if not online:
        return timed(lambda: [(h - torch.cdist(part, y) ** 2 / _REG).logsumexp(1) for part in x.split(100)])[0]
    from geomloss._legacy.sinkhorn_samples import lse_genred, softmin_online

    reduce = partial(softmin_online, _REG, (x, y), h, log_conv=lse_genred("SqDist(X,Y)", 3, dtype="float64"))
    reduce()
    return timed(reduce)[0]


def cloud_pass():
    x, y = np.random.default_rng(SEED).random((2, _SIZE, 3))
    ours = _ours(x, y)
    say("dask-ot", f"{_SIZE**2 / ours / 1e9:.3f} billion pairs a second")
    say("dask-ot, float32", f"{_SIZE**2 / _ours(x, y, 'float32') / 1e9:.3f} billion pairs a second")
    peers = {
        "OTT-JAX": _ott,
        "POT lazy": _pot,
        "GeomLoss, KeOps": partial(_geomloss, online=True),
        "GeomLoss, tensorized": partial(_geomloss, online=False),
    }
    for name, measure in peers.items():
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                theirs = measure(x, y)
        except ImportError as error:
            say(name, f"not run: {error}")
        else:
            say(
                name,
                f"{_SIZE**2 / theirs / 1e9:.3f} billion pairs a second: dask-ot is {theirs / ours:.1f} times as fast",
            )
