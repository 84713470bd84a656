"""What all pictures share: the figure, its style, and axes that carry names or dates."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.io.export import PLOT_ENDINGS, check_file, replacing

MOST_TICKS = 40
_STYLE: Any = {
    "text.parse_math": False,  # a label is text, whatever dollar signs it has
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


@contextlib.contextmanager
def figure(size: tuple[float, float], path: str | os.PathLike[str] | None) -> Iterator[Any]:
    """A figure that is saved to `path`; without one, it belongs to pyplot."""
    import matplotlib
    from matplotlib.figure import Figure

    if path is None:
        from matplotlib import pyplot

        # Outside the context, which would undo what a notebook's back end sets up on first use.
        drawn = pyplot.figure(figsize=size, layout="constrained")
    else:
        check_file(path, PLOT_ENDINGS)
        drawn = Figure(figsize=size, layout="constrained")
    with matplotlib.rc_context(_STYLE):
        yield drawn
        if path is not None:
            with replacing(path) as partial:
                drawn.savefig(partial, dpi=200)


def shortened(label: str, length: int = 18) -> str:
    label = " ".join(label.split())
    return label if len(label) <= length else f"{label[: length - 7]}…{label[-6:]}"


class PlotAxis(NamedTuple):
    """Of a measure. Its `places` are the input's own coordinates if it `is_placed`, and may be dates."""

    name: str
    places: HostArray
    names: Sequence[str] | None = None
    is_placed: bool = False

    @property
    def length(self) -> float:
        """From edge to edge."""
        return abs(float(np.diff(self.edges)[0]))

    @property
    def edges(self) -> tuple[float, float]:
        from matplotlib.dates import date2num

        places = date2num(self.places) if self.places.dtype.kind == "M" else self.places
        half = (places[-1] - places[0]) / (len(places) - 1) / 2 if len(places) > 1 else 0.5
        return places[0] - half, places[-1] + half

    def label(self, axis: Any) -> None:
        """Write it on an axis of Matplotlib."""
        from matplotlib import dates

        axis.set_label_text("" if self.name.startswith("axis_") else self.name)
        if self.names:
            step = math.ceil(len(self.names) / (MOST_TICKS // 2))
            names = [shortened(name, 14) for name in self.names[::step]]
            is_crowded = axis.axis_name == "x" and len(names) * max(map(len, names)) > 50
            axis.set_ticks(self.places[::step], names, **({"rotation": 45, "ha": "right"} if is_crowded else {}))
        elif self.places.dtype.kind == "M":
            axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def as_dates(days: HostArray) -> HostArray:
    return np.rint(days * 86_400_000).astype(np.int64).astype("datetime64[ms]")
