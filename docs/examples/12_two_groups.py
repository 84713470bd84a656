"""
Do two groups differ?
=====================

The distance between two samples is never zero, even if they come from one population. A permutation test tells whether
it is larger than chance would make it: shuffle the samples between the groups, and see how often the distance is as
large as the one that was observed. SciPy's `permutation_test` does that for any statistic.

The flowers are from the iris data of Anderson and Fisher, which come with scikit-learn. Each has four measurements.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import permutation_test
from sklearn.datasets import load_iris

import dot

flowers = load_iris().data


def distance(first, second):
    """SciPy shuffles the numbers of the flowers."""
    return dot.transport(dot.Cloud(flowers[first]), dot.Cloud(flowers[second])).distance


questions = {
    "two species": (np.arange(50, 100), np.arange(100, 150)),
    "two halves of one species": (np.arange(50, 100, 2), np.arange(51, 100, 2)),
}
figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for axes, (name, groups) in zip(panels, questions.items(), strict=True):
    test = permutation_test(groups, distance, n_resamples=999, alternative="greater", random_state=0)
    axes.hist(test.null_distribution, bins=30, color="0.7", label="shuffled")
    axes.axvline(test.statistic, color="C3", label="observed")
    axes.set(title=f"{name}: p = {test.pvalue:.3f}", xlabel="Wasserstein distance (cm)")
panels[0].set(ylabel="count")
panels[0].legend()
