"""Inputs that several workloads share."""

import numpy as np

import dot
from benchmarks.common import SEED

_PHOTOGRAPHS = ("camera", "coins", "moon", "text"), ("astronaut", "brick", "page", "chelsea")


def photographs(side):
    from skimage import color, data, transform

    images = [getattr(data, name)() for name in _PHOTOGRAPHS[SEED % 2]]
    return np.array([transform.resize(color.rgb2gray(one) if one.ndim == 3 else one, (side, side)) for one in images])


def frames(side):
    """A photograph, and the same moved by a fraction of a pixel."""
    from scipy import ndimage

    image = photographs(side)[0]
    return image, ndimage.shift(image, (0.3, 0.2), order=1, mode="nearest")


def shapes(side, axes=2):
    """A ball, a cube, a shell, and a small ball beside a small cube, on an empty background."""
    places = np.stack(np.meshgrid(*[(np.arange(side) + 0.5) / side] * axes, indexing="ij"), axis=-1)
    jitter = 0.03 * np.sin(SEED * np.arange(1, axes + 1))

    def within(centre, radius, norm=2):
        return np.linalg.norm(places - centre[:axes] - jitter, norm, axis=-1) < radius

    found = [
        within((0.3, 0.3, 0.4), 0.2),
        within((0.7, 0.65, 0.5), 0.17, np.inf),
        within((0.35, 0.7, 0.6), 0.25) & ~within((0.35, 0.7, 0.6), 0.17),
        within((0.7, 0.2, 0.3), 0.12) | within((0.8, 0.55, 0.7), 0.08, np.inf),
    ]
    return np.array(found, dtype=float)


def spectra(widths):
    """20 sums of eight peaks, on 5,000 bins."""
    rng = np.random.default_rng(SEED)
    centres = rng.uniform(300, 4700, (20, 8, 1))
    peaks = rng.random((20, 8, 1)) * np.exp(
        -(((np.arange(5000) - centres) / rng.uniform(*widths, (20, 8, 1))) ** 2) / 2
    )
    return np.where(peaks > 1e-12, peaks, 0).sum(axis=1)


def on_a_sphere(count):
    """Ten densities of three bumps each, and evenly spread points."""
    height = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (1 + 5**0.5) * np.arange(count)
    points = np.c_[np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height]
    centres = np.random.default_rng(SEED).normal(size=(10, 3, 3))
    centres /= np.linalg.norm(centres, axis=2, keepdims=True)
    return np.exp(6 * centres @ points.T).sum(axis=1), dot.Points(points)


def samples(count, dimensions, law="random"):
    """Two independent samples of one law."""
    draw = getattr(np.random.default_rng(SEED), law)
    return draw(size=(count, dimensions)), draw(size=(count, dimensions))


def ellipses(count=10, side=60):
    """Each image has two thin ellipses, one inside the other."""
    random, places = np.random.default_rng(SEED), np.indices((side, side)).T / side
    images = np.zeros((count, side, side))
    for image in images:
        centre, radii = random.uniform(0.4, 0.6, 2), random.uniform(0.2, 0.38, 2)
        for axes in (radii, 0.45 * radii):
            image += abs(np.linalg.norm((places - centre) / axes, axis=-1) - 1) * axes.mean() < 0.5 / side
    return images


def cells(before=17_800, after=13_300, dimensions=30):
    """Twelve types, whose centres and shares change between two times."""
    random = np.random.default_rng(SEED)
    centres = random.normal(0, 2, (12, dimensions))
    first = centres[random.integers(12, size=before)] + random.normal(size=(before, dimensions))
    moved = centres + random.normal(0, 0.5, centres.shape)
    second = moved[random.choice(12, after, p=random.dirichlet(np.full(12, 5)))]
    return dot.Cloud(first), dot.Cloud(second + random.normal(size=second.shape))
