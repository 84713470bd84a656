"""Frames as a GIF."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dot.io.export import check_file, replacing

_FRAME_MS = 70
_END_MS = 700


def write_gif(path: str | os.PathLike[str], frames: Sequence[Any], draw: Callable[[Any, Any], object]) -> None:
    """``draw(axes, frame)`` draws one. The film rests at both ends, and repeats."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    check_file(path, (".gif",))
    pictures = []
    for frame in frames:
        canvas: Any = FigureCanvasAgg(figure := Figure(figsize=(4.5, 4), dpi=100))
        draw(figure.add_axes((0.1, 0.08, 0.87, 0.89)), frame)
        canvas.draw()
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    durations = [_END_MS, *[_FRAME_MS] * (len(frames) - 2), _END_MS]
    with replacing(path) as partial:
        pictures[0].save(partial, save_all=True, append_images=pictures[1:], duration=durations, loop=0)
