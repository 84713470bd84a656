"""Inputs on which an iteration could stand still, or rounding cross the bounds."""

import numpy as np
import pytest

import dot


def letters(random, side):
    """One to five discs, bars and rings."""
    y, x = np.indices((side, side)) / side
    image = np.zeros((side, side), bool)
    for _ in range(random.integers(1, 6)):
        down, across = y - random.uniform(0.12, 0.88), x - random.uniform(0.12, 0.88)
        size = random.uniform(0.04, 0.15)
        distance = np.hypot(down, across)
        parts = distance < size, (abs(down) < size / 2) & (abs(across) < 1.5 * size), abs(distance - size) < 0.03
        image |= parts[random.integers(3)]
    return image * 1.0


def test_two_discs_reach_a_barycenter_whose_parts_nearly_match_them():
    y, x = np.indices((128, 128)) / 128
    bar = (abs(y - 0.3) < 0.08) & (abs(x - 0.5) < 0.35)
    ring = abs(np.hypot(y - 0.55, x - 0.5) - 0.3) < 0.05
    discs = (np.hypot(y - 0.2, x - 0.7) < 0.13) | (np.hypot(y - 0.8, x - 0.3) < 0.17)
    mean = dot.barycenter(np.stack([bar, ring, discs]) * 1.0).barycenter
    assert dot.transport(discs, mean, reg=1).iterations < 60
    assert dot.transport(mean, discs, reg=1).iterations < 60


@pytest.mark.parametrize("seed", range(12))
def test_shapes_in_separate_parts_converge(seed):
    random = np.random.default_rng(seed)
    shapes = np.array([letters(random, 64) for _ in range(3)])
    if seed % 3 == 0:  # the same parts, whose masses differ a little
        slope = 1 + 10.0 ** random.uniform(-4, -2) * np.arange(64)[:, None] / 64
        shapes[1:] = np.roll(shapes[0], (3, 2), (0, 1)) / slope, np.roll(shapes[0], (-2, 4), (0, 1)) * slope
    mean = dot.barycenter(shapes, max_iter=200).barycenter
    for a, b in ((shapes[0], mean), (mean, shapes[2]), shapes[:2]):
        assert dot.transport(a, b, reg=1, max_iter=400).converged


def with_an_optimum_of_zero(seed):
    """The results of a job between copies of one measure, which differ in scale and so in rounding."""
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(1, 7, random.integers(1, 4)))
    spacing = 10.0 ** random.uniform(-2, 2, len(shape))
    cost = random.choice(["sqeuclidean", "euclidean", "cityblock"])
    space = dot.Grid(shape, spacing, cost, random.random(len(shape)) < 0.3)
    measure = random.random(shape) * (random.random(shape) < random.uniform(0.1, 1))
    measure.flat[random.integers(measure.size)] = 1
    if random.random() < 0.3:
        space = dot.Points(random.normal(size=(measure.size, len(shape))) * spacing, cost=cost)
        measure = measure.ravel()
    copies = np.multiply.outer(random.choice([1, 3, 0.1], 3), measure)
    return [
        lambda: dot.transport(*copies[:2], space),
        lambda: dot.transport(*copies[:2], space, reg=float(spacing.min() ** 2 * 1e-3), max_iter=30),
        lambda: dot.transport(measure, measure, space, unbalanced=float(spacing.max())),
        lambda: dot.pairwise(copies, space),
        lambda: dot.nearest(copies, space, k=1),
        lambda: dot.barycenter(copies, space, rtol=0.01, max_iter=300),
    ][seed % 6]()


@pytest.mark.parametrize("first", range(0, 360, 60))
@pytest.mark.filterwarnings("ignore::dot.ConvergenceWarning")
def test_an_optimum_of_zero_lies_between_the_bounds(first):
    for seed in range(first, first + 60):
        result = with_an_optimum_of_zero(seed)
        assert np.all(result.lower <= 1e-12 * np.maximum(result.cost, 1e-3)) and np.all(result.cost >= 0), seed
        assert result.converged or seed % 6 == 1, seed
