"""A batch of losses, forward and backward, at equal accuracy of the gradient; and the sliced distance."""

import math
import os
from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, say, timed

_ERRORS = 0.1, 0.01  # of the gradient in the points, relative in the L2 norm
_LONGEST = 8.0  # seconds of one step, after which a contender has lost
_ITERATIONS = np.unique(np.geomspace(2, 20_000, 28).astype(int)).tolist()


def _torch_step(loss, x, y, device):
    import torch

    points, others = (torch.tensor(each, dtype=torch.float32, device=device) for each in (x, y))

    def step(effort):
        own = points.clone().requires_grad_()
        loss(own, others, effort).sum().backward()
        return own.grad.cpu().numpy()

    return step


def _ott_step(x, y, reg, lse_mode):
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers.linear import solve

    points, others = (jax.numpy.asarray(each, "float32") for each in (x, y))

    @partial(jax.jit, static_argnums=1)
    def gradients(points, count):
        def one(own, other):
            limits = {"min_iterations": count, "max_iterations": count, "inner_iterations": count}
            return solve(PointCloud(own, other, epsilon=reg), lse_mode=lse_mode, **limits).reg_ot_cost

        return jax.vmap(jax.grad(one))(points, others)

    return lambda count: np.asarray(gradients(points, count))


def _contenders(x, y, reg, device):
    """Each has a step, and its efforts from the least. The peers work in float32."""
    import ot
    from geomloss import SamplesLoss

    def ours(own, other, tol):
        return dot.torch.transport_cost(own, other, reg=reg, tol=tol)

    def geomloss(own, other, scaling):
        return 2 * SamplesLoss(blur=math.sqrt(reg / 2), scaling=scaling, debias=False, backend="tensorized")(own, other)

    def pot(method, own, other, count):
        return ot.solve_sample_batch(own, other, reg, max_iter=count, tol=0, method=method).value

    on_torch = partial(_torch_step, x=x, y=y, device=device)
    return {
        "dask-ot": (on_torch(ours), 0.5 ** np.arange(1, 14)),
        "GeomLoss": (on_torch(geomloss), 1 - 0.9 * 0.7 ** np.arange(24)),
        "OTT-JAX, scaling": (_ott_step(x, y, reg, False), _ITERATIONS),
        "OTT-JAX, log domain": (_ott_step(x, y, reg, True), _ITERATIONS),
        "POT, scaling": (on_torch(partial(pot, "sinkhorn")), _ITERATIONS),
        "POT, log domain": (on_torch(partial(pot, "log_sinkhorn")), _ITERATIONS),
    }


def _cheapest(step, efforts, reference):
    """For each error, the time at the least effort that reaches it."""
    found = {}
    for effort in efforts:
        seconds, gradient = timed(partial(step, effort), 1)
        error = np.linalg.norm(gradient - reference) / np.linalg.norm(reference)
        if reached := [allowed for allowed in _ERRORS if error <= allowed and allowed not in found]:
            found |= dict.fromkeys(reached, f"{timed(partial(step, effort), 20 if seconds < 0.2 else 3)[0]:.3g} s")
        if len(found) == len(_ERRORS) or seconds > _LONGEST or not np.isfinite(error):
            break
    missed = f"error {error:.2g} after {seconds:.2g} s"
    return "; ".join(f"to {allowed:.0%}: {found.get(allowed, missed)}" for allowed in _ERRORS)


def losses(device="cpu"):
    os.environ.pop("POT_BACKEND_DISABLE_PYTORCH")
    x, y = np.random.default_rng(SEED).normal(size=(2, 64, 128, 10))
    for reg in (1.0, 0.05):
        solved = (
            dot.transport(dot.Cloud(own), dot.Cloud(other), reg=reg, tol=1e-6) for own, other in zip(x, y, strict=True)
        )
        reference = np.array([result.gradient("x") for result in solved])
        for name, (step, efforts) in _contenders(x, y, reg, device).items():
            say(f"reg={reg:g}: {name}", _cheapest(step, efforts, reference))
    exact = _torch_step(lambda own, other, _: dot.torch.transport_cost(own, other), x, y, device)
    say("exact: dask-ot", f"{timed(partial(exact, None), 20)[0]:.3g} s")


def gpu_losses():
    losses("cuda")


def sliced():
    import ot

    random = np.random.default_rng(SEED)
    for count, dimensions, is_weighted in (
        (100, 3, False),
        (10_000, 50, False),
        (10_000, 50, True),
        (200_000, 3, False),
    ):
        x, y = random.normal(size=(2, count, dimensions))
        a, b = random.dirichlet(np.ones(count), 2) if is_weighted else (None, None)
        directions = random.normal(size=(200, dimensions))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        ours, result = timed(partial(dot.sliced, dot.Cloud(x, a), dot.Cloud(y, b), directions=directions))
        theirs, distance = timed(partial(ot.sliced_wasserstein_distance, x, y, a, b, projections=directions.T))
        np.testing.assert_allclose(result.distance, distance, rtol=1e-6)
        name = f"{count:,} {'weighted ' * is_weighted}points in {dimensions}-D"
        say(name, f"{ours:.3g} s; POT {theirs:.3g} s: {theirs / ours:.1f} times as fast")
