"""Many small pairs."""

from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, digits, say, timed
from benchmarks.gpu.common import on_gpu


def digit_pairs():
    images = digits(1000)
    _, exact = on_gpu("all pairs of 1,000 digits, exact", partial(dot.pairwise, images, rtol=1e-9))
    np.testing.assert_allclose(exact.cost[:20], dot.pairwise(images[:20], others=images).cost, rtol=1e-9)
    for name, options in {
        "reg=2, tol=1e-3": {"reg": 2, "tol": 1e-3},
        "that in float64": {"reg": 2, "tol": 1e-3, "dtype": "float64"},
        "that unbalanced": {"reg": 2, "tol": 1e-3, "unbalanced": 20.0},
    }.items():
        _, found = on_gpu(f"  {name}", partial(dot.pairwise, images, **options), 2)
        assert "unbalanced" in options or np.all((found.lower <= exact.cost) & (exact.lower <= found.cost))
    on_gpu("  exact, Euclidean cost", partial(dot.pairwise, images, cost="euclidean", rtol=1e-9), 1)


def word_clouds(count):
    """Of 20 to 100 weighted points in 300-D, each about one of 20 topics."""
    random = np.random.default_rng(SEED)
    topics = random.normal(size=(20, 300))
    sizes = random.integers(20, 101, count)
    return [dot.Cloud(random.choice(topics) + random.normal(size=(size, 300)), random.random(size)) for size in sizes]


def cloud_pairs():
    clouds = word_clouds(2000)
    ours, found = on_gpu("2,000 clouds in 300-D, exact", partial(dot.pairwise, clouds, rtol=1e-9), 2)
    dot.pairwise(clouds[:3])
    host, expected = timed(partial(dot.pairwise, clouds, rtol=1e-9), 1)
    np.testing.assert_allclose(found.cost, expected.cost, rtol=1e-9)
    say("  on the host", f"{host:.3g} s: the GPU is {host / ours:.1f} times as fast")


def searches():
    on_gpu("five nearest of 5,000 digits", partial(dot.nearest, digits(5000), k=5), 1)
    seconds, found = timed(partial(dot.kmeans, digits(1000), k=10, device="gpu"), 2)
    say("k-means of 1,000 digits", f"{seconds:.3g} s, {found.iterations} rounds")
