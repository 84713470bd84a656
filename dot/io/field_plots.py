"""Pictures of several measures that share one scale of colours, and of numbers along a dimension."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.geometry.domain import Domain
from dot.io import collection_plots, domain_plots, figures, plots
from dot.io.figures import PlotAxis, Scale

_MOST_NAMED = 10  # lines
_MOST_LINES = 200


class Panels(NamedTuple):
    measures: HostArray
    names: Sequence[str]
    title: str
    label: str  # of the values
    domain: Domain | None
    sides: Sequence[PlotAxis]  # the axes of a measure
    supports: HostArray | None = None  # of each

    @property
    def _is_a_picture(self) -> bool:
        """Whether a measure is drawn in the colours of a scale."""
        is_in_colour = self.measures.ndim == 4 and self.measures.shape[3] == 3
        return self.domain is not None or (self.supports is None and self.measures.ndim > 2 and not is_in_colour)

    def _draw(self, axes: Any, number: int, scale: Scale) -> None:
        values = self.measures[number]
        if self.domain is not None:
            own = values.reshape(self.domain.is_open.size, -1)[:, 0]
            domain_plots.draw(self.domain, axes, np.nan_to_num(own), scale, True)
        elif self._is_a_picture:
            flat = values if values.ndim == 2 else plots.middle_slice(values)
            plots.image(axes, flat, "", self.sides[:2] if values.ndim == 2 else self.sides[1:3], True, scale)
        elif self.supports is None and values.ndim == 1:
            order = np.argsort(self.sides[0].places)
            axes.fill_between(self.sides[0].places[order], values[order], step="mid")
            axes.set(ylim=(1.05 * scale.low, 1.05 * scale.high), ylabel=self.label)
            self.sides[0].label(axes.xaxis)
        else:
            points = None if self.supports is None else self.supports[number]
            box = None if self.supports is None else collection_plots.box_of(list(self.supports))
            masses = np.abs(np.nan_to_num(values if points is None else values.ravel()))
            collection_plots.one(axes, masses, points, scale.high, box)

    def plot(self, path: Any, ax: Any) -> Any:
        """Return the figure. Of Axes that are given, each gets one of the first measures."""
        count = len(self.measures) if ax is None else min(len(self.measures), np.size(ax))
        aspect = domain_plots.aspect_of(self.domain) if self.domain else 1.0
        rows = math.ceil(count / (3 if aspect > 1.4 else 4 if count <= 8 else 6))
        columns = math.ceil(count / rows)
        width = min(5.5, max(2.3, 12 / (columns + 1)))
        scale = Scale.of(self.measures[:count], domain_plots.MASS if self.domain else plots.MASS)
        with figures.figure(
            (width * columns + 1.2, 0.7 + (0.35 + width / max(aspect, 1.1)) * rows), path, ax
        ) as canvas:
            cells = np.ravel(canvas.subplots(rows, columns, squeeze=False) if ax is None else ax)
            for number, axes in enumerate(cells[:count]):
                self._draw(axes, number, scale)
                axes.set_title(figures.shortened(self.names[number], 32))
                if ax is None:  # only the outer panels keep their labels
                    axes.tick_params(labelleft=number % columns == 0, labelbottom=number + columns >= count)
                    axes.set(
                        xlabel=axes.get_xlabel() * (number + columns >= count),
                        ylabel=axes.get_ylabel() * (number % columns == 0),
                    )
            for axes in cells[count:] if ax is None else ():
                axes.set_axis_off()
            if self._is_a_picture:
                canvas.colorbar(scale.mappable(), ax=list(cells), shrink=0.8, label=self.label)
            canvas.suptitle(self.title)
        return canvas.figure


def lines(axes: Any, side: PlotAxis, values: Any, label: str) -> None:
    """Draw a DataArray along its first dimension, with a line for each place along the others."""
    names = figures.joint_labels([values[name] for name in values.dims[1:]])
    columns = np.asarray(values.data.reshape(len(values), -1)[:, :_MOST_LINES])
    order = np.argsort(side.places, kind="stable")
    is_named = 1 < len(names) <= _MOST_NAMED
    style = {"marker": "o", "markersize": 3} if len(values) <= 60 else {}
    style |= {"color": "C0", "alpha": 0.35} if len(names) > _MOST_NAMED else {}
    for column, name in zip(columns.T, names, strict=False):
        axes.plot(
            side.places[order],
            column[order],
            linewidth=0 if side.names else 1,
            label=f" {figures.shortened(name)}",
            **style,
        )
    side.label(axes.xaxis)
    axes.set(ylabel=label, ylim=(0, None))
    if is_named:
        axes.legend(title=", ".join(values.dims[1:]), loc="upper left", bbox_to_anchor=(1, 1))
