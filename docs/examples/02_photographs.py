"""
What lies between two photographs?
==================================

A fade shows both pictures at once. Transport carries the light of one to where the other needs it, and `interpolate`
stops it on the way. `result.export("way.gif")` would write the whole film.

The photographs, by Lav Varshney and by NASA, come with scikit-image.
"""

import matplotlib.pyplot as plt
from skimage import color, data, transform

import dot

a = transform.resize(data.camera(), (160, 160))
b = transform.resize(color.rgb2gray(data.astronaut()), (160, 160))
result = dot.transport(a, b)
print(f"The light moves by {result.distance:.1f} pixels, as a root mean square.")

times = [0, 0.25, 0.5, 0.75, 1]
figure, axes = plt.subplots(1, 5, figsize=(8, 1.95), layout="constrained")
for each, time, frame in zip(axes, times, result.interpolate(times), strict=True):
    each.imshow(frame / frame.mean(), cmap="gray", vmin=0, vmax=2.1)
    each.set(title=f"t = {time}", xticks=[], yticks=[])
