"""
Which cells become which?
=========================

A cell is destroyed when it is measured, so two times give two clouds and no pairs. Here they are blood cells before
(G1) and during (S) the copying of their DNA. The plan knows nothing of their types, yet it mostly mixes only those that
are related, such as the kinds of T cell. `unbalanced` lets types differ in how often they divide.

The cells are from 10x Genomics (Zheng et al., 2017), and come with Scanpy, as do their types and scored phases.
"""

import matplotlib.pyplot as plt
import scanpy

import dot

cells = scanpy.datasets.pbmc68k_reduced()
before, during = (cells[cells.obs.phase == phase] for phase in ("G1", "S"))
result = dot.transport(dot.Cloud(before.obsm["X_pca"]), dot.Cloud(during.obsm["X_pca"]), reg=5, unbalanced=50)
table = result.transitions(before.obs.bulk_labels.values, during.obs.bulk_labels.values)

figure, axes = plt.subplots(figsize=(7, 5.5), layout="constrained")
shares = axes.imshow(table.div(table.sum(axis=1), axis=0), cmap="Blues", vmin=0, vmax=1)
axes.set_xticks(range(table.shape[1]), table.columns, rotation=40, ha="right")
axes.set_yticks(range(table.shape[0]), table.index)
axes.set(xlabel="in S", ylabel="in G1")
figure.colorbar(shares, label="share of the row's mass")
