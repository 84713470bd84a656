"""
Do the two hands use mirrored cortex?
=====================================

Pressing a button with the left hand lights up the right hemisphere, and the other way round. Here both responses are
put on one hemisphere. On a `Mesh`, mass moves along the surface and cannot jump across a fold.

The motor contrast (NeuroVault image 10426) and FreeSurfer's fsaverage5 surface come with nilearn.
"""

import matplotlib.pyplot as plt
import numpy as np
from nilearn import datasets, plotting, surface

import dot

volume, cortex = datasets.load_sample_motor_activation_image(), datasets.load_fsaverage()
pial = cortex.pial.parts["right"]
mirrored = surface.InMemoryMesh(pial.coordinates * [-1, 1, 1], pial.faces)
left_hand = np.maximum(surface.vol_to_surf(volume, pial) - 5, 0)
right_hand = np.maximum(-surface.vol_to_surf(volume, mirrored) - 5, 0)

folds = datasets.load_fsaverage_data(data_type="sulcal").data.parts["right"]
mesh = dot.Mesh(pial.coordinates, pial.faces)
print(f"They lie {dot.transport(left_hand, right_hand, mesh, density=True).distance:.0f} mm apart, along the surface.")
between = dot.barycenter([left_hand, right_hand], mesh, density=True).barycenter

maps = {"left hand": left_hand, "barycenter": between, "right hand, mirrored": right_hand}
figure, axes = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained", subplot_kw={"projection": "3d"})
style = {"hemi": "right", "cmap": "YlOrRd", "threshold": 0.05, "colorbar": False, "bg_map": folds}
for each, (title, values) in zip(axes, maps.items(), strict=True):
    plotting.plot_surf(cortex.inflated.parts["right"], values / values.max(), axes=each, title=title, **style)
