"""What all pictures share: the figure, its style, and axes that carry names or dates."""

import contextlib
import itertools
import math
import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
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


class _Given:
    """The user's Axes in place of a figure. They get the main panel, and the others are drawn out of sight."""

    def __init__(self, ax: Any) -> None:
        from matplotlib.axes import Axes

        self._axes = list(np.ravel(ax))
        if not self._axes or not all(isinstance(each, Axes) for each in self._axes):
            raise InputError(f"Expected ax to be the Axes of a Matplotlib figure, but got {type(ax).__name__}.")
        self.figure = self._axes[0].figure
        while self.figure.figure is not self.figure:
            self.figure = self.figure.figure

    def subplots(self, rows: int = 1, columns: int = 1, **_: Any) -> Any:
        from matplotlib.figure import Figure

        cells = [*self._axes, *(Figure().subplots() for _ in range(rows * columns - len(self._axes)))]
        return cells[0] if rows * columns == 1 else cells[: rows * columns]

    def colorbar(self, drawn: Any, ax: Any, **options: Any) -> None:
        if own := [each for each in np.ravel(ax) if each in self._axes]:
            own[0].figure.colorbar(drawn, ax=own, **options)

    def suptitle(self, title: str) -> None:
        if len(self._axes) == 1 and not self._axes[0].get_title():
            self._axes[0].set_title(title)


@contextlib.contextmanager
def figure(size: tuple[float, float], path: str | os.PathLike[str] | None, ax: Any = None) -> Iterator[Any]:
    """Yield a canvas, whose `figure` is saved to `path`. Without a path or the user's `ax`, it belongs to pyplot."""
    import matplotlib
    from matplotlib.figure import Figure

    if path is not None:
        check_file(path, PLOT_ENDINGS)
    drawn: Any
    if ax is not None:
        drawn = _Given(ax)
    elif path is None:
        from matplotlib import pyplot

        # Outside the context, which would undo what a notebook's back end sets up on first use.
        drawn = pyplot.figure(figsize=size, layout="constrained")
    else:
        drawn = Figure(figsize=size, layout="constrained")
    with matplotlib.rc_context(_STYLE):
        yield drawn
        if path is not None:
            with replacing(path) as partial:
                drawn.figure.savefig(partial, dpi=200)


def beside(canvas: Any, widths: Sequence[float], main: int = 0) -> list[Any]:
    """Return parts of a canvas from left to right. The user's Axes stand for the `main` one."""
    from matplotlib.figure import Figure

    if isinstance(canvas, _Given):
        return [canvas if number == main else Figure() for number in range(len(widths))]
    return list(canvas.subfigures(1, len(widths), width_ratios=widths))


class Scale(NamedTuple):
    """The colours that several panels share."""

    cmap: str
    low: float
    high: float

    @classmethod
    def of(cls, values: Any, cmap: str) -> "Scale":
        """Return a scale from zero, or a diverging one about zero if some values are negative."""
        known = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
        top = float(np.abs(known).max(initial=0)) or 1.0
        return cls("RdBu_r", -top, top) if known.min(initial=0) < 0 else cls(cmap, 0.0, top)

    @property
    def options(self) -> dict[str, Any]:
        return {"cmap": self.cmap, "vmin": self.low, "vmax": self.high}

    def mappable(self) -> Any:
        from matplotlib import cm, colors

        return cm.ScalarMappable(colors.Normalize(self.low, self.high), self.cmap)


def label_of(attributes: Mapping[str, Any], name: str = "") -> str:
    """Return the name of a variable with its units, as its attributes give them."""
    name, unit = str(attributes.get("long_name", name)), attributes.get("units")
    label = name if unit in (None, "", "1") else f"{name} ({unit})" if name else str(unit)
    return textwrap.fill(label, 40)


def readable(values: Any) -> list[str]:
    """Return labels as text. Dates have only the digits that some of them need."""
    values = np.asarray(values)
    if values.dtype.kind == "m":
        unit = next((unit for unit in "Dhms" if not (values % np.ones((), f"timedelta64[{unit}]")).any()), None)
        values = values if unit is None else values.astype(f"timedelta64[{unit}]")
    if values.dtype.kind == "M":
        texts = [text.replace("T", " ") for text in np.datetime_as_string(values, "s").tolist()]
    else:
        texts = [f"{each:g}" if values.dtype.kind == "f" else str(each) for each in values]
    for ending in (" 00:00:00", ":00"):
        if all(re.fullmatch(rf"[-0-9]{{10,}}.*{ending}", text) for text in texts):
            return [text.removesuffix(ending) for text in texts]
    return texts


def labels_along(coordinate: Any) -> list[str]:
    """Return a title for each place of a DataArray's coordinate. A bare number gets the name of its dimension."""
    is_bare = coordinate.dtype.kind in "iufm"
    return [f"{coordinate.name} {text}" if is_bare else text for text in readable(coordinate.values)]


def joint_labels(coordinates: Sequence[Any]) -> list[str]:
    """Return a label for each combination of places along some coordinates."""
    return [", ".join(each) for each in itertools.product(*(readable(own.values) for own in coordinates))]


def shortened(label: str, length: int = 18) -> str:
    label = " ".join(label.split())
    return label if len(label) <= length else f"{label[: length - 7]}…{label[-6:]}"


def titles(labels: Sequence[str]) -> list[str]:
    """Return short titles for small panels. Dates lose their times, unless those tell them apart."""
    days = [re.sub(r"^([-0-9]{10})T[0-9:.]+$", r"\1", label) for label in labels]
    return [shortened(label, 14) for label in (days if len(set(days)) == len(set(labels)) else labels)]


class PlotAxis(NamedTuple):
    """Of a measure. Its `places` are the input's own coordinates if it `is_placed`, and may be dates."""

    name: str
    places: HostArray
    names: Sequence[str] | None = None
    is_placed: bool = False
    unit: str = ""

    @classmethod
    def of(cls, coordinate: Any) -> "PlotAxis":
        """Return the axis of a DataArray's coordinate."""
        name, values = str(coordinate.name), coordinate.values
        if values.dtype.kind not in "iufM":
            return cls(name, np.arange(len(values)), readable(values))
        return cls(name, values, None, name in coordinate.coords, str(coordinate.attrs.get("units", "")))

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

        axis.set_label_text("" if self.name.startswith("axis_") else label_of({"units": self.unit}, self.name))
        if self.names:
            step = math.ceil(len(self.names) / (MOST_TICKS // 2))
            names = [shortened(name, 14) for name in self.names[::step]]
            is_crowded = axis.axis_name == "x" and len(names) * max(map(len, names)) > 50
            axis.set_ticks(self.places[::step], names, **({"rotation": 45, "ha": "right"} if is_crowded else {}))
        elif self.places.dtype.kind == "M":
            axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.places.dtype.kind in "iu":
            axis.get_major_locator().set_params(integer=True)
