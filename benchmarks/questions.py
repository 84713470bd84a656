"""Groups, clusters, embeddings and growing matrices, on digits."""

from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, digits, say, timed
from dot.execution.workers.launch import local_client


def groups(count=1000):
    images, kinds = digits(count), np.arange(count) % 10
    ours, _ = timed(partial(dot.barycenter, images, groups=kinds), 2)
    loop, _ = timed(lambda: [dot.barycenter(images[kinds == kind]) for kind in range(10)], 2)
    say(f"ten groups of {count // 10}", f"{ours:.1f} s; ten calls {loop:.1f} s")


def many_groups(count=1000):
    images, kinds = digits(5 * count), np.arange(5 * count) % count
    times = []
    for workers in (1, 2):
        with local_client(workers, 1) as client:
            dot.barycenter(images[:40], groups=kinds[:40] % 8, client=client)
            times.append(timed(partial(dot.barycenter, images, groups=kinds, client=client), 1)[0])
    say(f"{count:,} groups of five", "{:.1f} s on one worker, {:.1f} s on two".format(*times))


def kmeans(count=5000):
    from sklearn.cluster import KMeans
    from sklearn.metrics import adjusted_mutual_info_score as agreement

    images, kinds = dot.read("sample:mnist", count=count).load(), np.arange(count) % 10
    dot.kmeans(images[:40], k=2)
    seconds, result = timed(partial(dot.kmeans, images, k=10, seed=SEED), 1)
    solved = (result.solves - 10 * count) / (10 * count * result.iterations)
    say("dask-ot", f"{seconds:.0f} s, {result.iterations} rounds, {solved:.0%} of their pairs solved")
    flat = KMeans(10, n_init=1, random_state=SEED).fit_predict(images.reshape(count, -1))
    found = agreement(kinds, result.assignment), agreement(kinds, flat)
    say("adjusted mutual information with the digits", "{:.2f}; Euclidean k-means {:.2f}".format(*found))


def embedding(count=1000):
    images = digits(count)
    dot.embed(images[:20])
    seconds, result = timed(partial(dot.embed, images), 1)
    say(
        f"{count} digits",
        f"{1e3 * seconds / count:.1f} ms each; error {result.error:.1%}, {result.error_95:.1%} at 95%",
    )
