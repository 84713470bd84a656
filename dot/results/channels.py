"""One result from those of the channels. Its costs are their means by mass, or their sums if masses are kept."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.values import numbers
from dot.io import figures, plots
from dot.io.export import ending_of, write_colours
from dot.results import nearest
from dot.results.barycenter import BarycenterResult
from dot.results.base import Floats, Path, Result
from dot.results.nearest import NearestResult
from dot.results.pairwise import PairwiseResult
from dot.results.transport import TransportResult
from dot.solvers.state import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMED = ("cost", "lower", "costs", "objective", "divergence")
_ROWS_AT_ONCE = 1024


def folder_of(channel: int) -> str:
    """Return the name of a channel's own store within that of the job."""
    return f"channel_{channel}"


def _worse(left: Any, right: Any) -> Any:
    """Of two statuses."""
    return np.where(left == Status.CONVERGED, right, np.where(right == Status.CONVERGED, left, np.minimum(left, right)))


def _stacked(arrays: Sequence[Any], axis: int) -> Any:
    """With zeros for the channels that are None."""
    some = next(array for array in arrays if array is not None)
    return np.stack([np.zeros_like(some) if array is None else array for array in arrays], axis)


def _common(results: Sequence[Any], shares: HostArray) -> dict[str, Any]:
    """The variables that need no bins. The history is that of the channel that took longest."""
    longest = max(results, key=lambda result: result.iterations)
    kept = ("history_", "label", "weights", "reg", "iterations")
    variables = {name: value for name, value in longest._variables.items() if name.startswith(kept)}
    for name in set(_SUMMED).intersection(*(result._variables for result in results)):
        variables[name] = sum(share * result._array(name) for share, result in zip(shares, results, strict=True))
    return variables | {
        "status": reduce(_worse, (np.uint8(result.status) for result in results)),
        "certified": all(result.certified for result in results),
        "marginal_error": max(result.marginal_error for result in results),
    }


class _OfChannels(Result):
    channels: list[Any]
    _axis: int
    _is_signed: bool
    _shares: HostArray

    def _each(self, value: Any) -> list[Any]:
        """``value(result, share)`` for each channel; None for one that is empty."""
        return [result and value(result, share) for result, share in zip(self.channels, self._shares, strict=True)]


class _Barycenter(_OfChannels, BarycenterResult):
    @property
    def potentials(self) -> Any:
        each = self._each(lambda result, _: result.potentials)
        return (
            None
            if sum(own is not None for own in each) < np.count_nonzero(self._shares)
            else _stacked(each, self._axis + 1)
        )

    def _axes(self) -> list[figures.PlotAxis]:
        axes: list[figures.PlotAxis] = next(filter(None, self.channels))._axes()
        axes.insert(self._axis, figures.PlotAxis("channel", np.arange(len(self.channels))))
        return axes

    @property
    def _is_a_picture(self) -> bool:
        return self.barycenter.ndim == 3 and len(self.channels) in (3, 4)

    def export(self, path: Path, array: str | None = None) -> None:
        if self._is_a_picture and ending_of(path) == ".png" and array in (None, "barycenter"):
            write_colours(path, np.moveaxis(self.barycenter, self._axis, -1)[..., :3])
        else:
            super().export(path, array)

    def _draw(self, canvas: Any, barycenter: HostArray) -> None:
        if self._is_a_picture:
            plots.colours(canvas, np.moveaxis(barycenter, self._axis, -1)[..., :3])
            return
        present = {number: result for number, result in enumerate(self.channels) if result}
        for number, part in zip(present, figures.beside(canvas, [1] * min(len(present), 3)), strict=False):
            present[number]._draw(part, present[number].barycenter)


class _Transport(_OfChannels, TransportResult):
    @property
    def potentials(self) -> tuple[Floats, Floats]:
        f, g = (
            _stacked(self._each(lambda result, _, side=side: result.potentials[side]), self._axis) for side in range(2)
        )
        return f, g

    def _in_place(self, blocks: Any) -> Any:
        """From a matrix with the channels one after the other."""
        orders = []
        for shape in self._layout["shapes"]:
            places = np.arange(math.prod(shape)).reshape(shape[self._axis], *np.delete(shape, self._axis))
            orders.append(np.moveaxis(places, 0, self._axis).ravel())
        return blocks[orders[0]][:, orders[1]]

    @property
    def plan(self) -> Any:
        import dask.array as da

        plans = self._each(lambda result, share: share * result.plan)
        zeros = da.zeros_like(next(plan for plan in plans if plan is not None))
        count = range(len(plans))
        return self._in_place(
            da.block([[zeros if i != j or plans[i] is None else plans[i] for j in count] for i in count])
        )

    @property
    def sparse_plan(self) -> Any:
        from scipy import sparse

        plans = self._each(lambda result, share: share * result.sparse_plan)
        zeros = sparse.csr_array(next(plan for plan in plans if plan is not None).shape)
        return self._in_place(sparse.block_diag([zeros if plan is None else plan for plan in plans], format="csr"))

    def apply(self, values: Any) -> Floats:
        values = numbers(values, "the values")
        if values.shape[: len(shape := tuple(self._layout["shapes"][1]))] != shape:
            raise InputError(f"Expected values whose first axes are those of b, {shape}, but got {values.shape}.")
        parts = zip(self.channels, self._shares, np.moveaxis(values, self._axis, 0), strict=True)
        return _stacked([result and share * result.apply(own) for result, share, own in parts], self._axis)

    def _means(self, values: Any, side: int) -> Floats:
        raise InputError("Each channel has a plan of its own to pull or push along: see `channels` of this result.")

    def interpolate(self, t: Any) -> Floats:
        frames = self._each(lambda result, share: share * result.interpolate(t))
        frames = _stacked(frames, self._axis + np.ndim(t))
        return frames[..., 0] - frames[..., 1] if self._is_signed else frames

    def gradient(self, of: Any) -> Floats:
        raise InputError("Each channel has a gradient of its own: see `channels` of this result.")

    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        present = [(number, result) for number, result in enumerate(self.channels) if result][:4]
        with figures.figure((5.5 * len(present), 4), path, ax) as canvas:
            cells = np.ravel(canvas.subplots(1, len(present)) if ax is None else ax)
            for (number, result), axes in zip(present, cells, strict=False):
                result._draw_plan(axes)
                name = ("Positive part", "Negative part")[number] if self._is_signed else f"Channel {number}"
                axes.set_title(f"{name}: cost {result.cost:.4g}")
        return canvas.figure


def _pairwise(results: Sequence[PairwiseResult], shares: list[HostArray]) -> PairwiseResult:
    worst = min(results, key=lambda result: result._counts[str(Status.CONVERGED)])
    variables = dict(worst._variables) | {"status": reduce(_worse, (result.status for result in results))}
    for name in set(_SUMMED) & set(variables):
        terms = zip(shares[0].T, shares[-1].T, (getattr(result, name) for result in results), strict=True)
        variables[name] = sum(values * (rows[:, None] / 2) + values * (columns / 2) for rows, columns, values in terms)
    return PairwiseResult(variables, worst._description)


def _nearest(matrix: PairwiseResult, k: int, is_among_themselves: bool) -> NearestResult:
    """The nearest in each channel need not be those of the mean, so all pairs are solved."""
    tables = nearest.unsolved(len(matrix.labels), k)
    for start in range(0, len(matrix.labels), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        cost, lower, status = (np.array(values[rows]) for values in (matrix.cost, matrix.lower, matrix.status))
        if is_among_themselves:
            cost[np.arange(len(cost)), start + np.arange(len(cost))] = np.nan  # which sorts last
        order = np.argsort(cost, axis=1, kind="stable")[:, :k]
        worst = reduce(_worse, status.T)[:, None]
        found = order, np.take_along_axis(cost, order, 1), np.take_along_axis(lower, order, 1), worst
        for table, values in zip(tables.values(), found, strict=True):
            table[rows] = np.where(worst != Status.UNSOLVED, values, table[rows])
    tally = matrix._layout["tally"] | {"solves": matrix._counts.total()}
    layout = {"dimensions": nearest.DIMENSIONS, "is_among_themselves": is_among_themselves, "tally": tally}
    labels = {name: matrix._variables[name] for name in ("row", "column")}
    return NearestResult(tables | labels, {**matrix._description, "layout": layout})


def joined(settings: Mapping[str, Any], shares: list[HostArray], results: Sequence[Any]) -> Any:
    """`shares` are those of the mass, (measures, channels) for each side. Empty channels have no result."""
    first = results[0]
    axis = settings["channels"]
    is_present = shares[0][0] > 0
    if first._settings.get("unbalanced"):
        shares = [1.0 * (own > 0) for own in shares]
    remaining = iter(results)
    channels = [next(remaining) if flag else None for flag in is_present]
    result: Any
    if isinstance(first, PairwiseResult):
        result = _pairwise(results, [own[:, is_present] for own in shares])
        result = _nearest(result, settings["k"], len(shares) == 1) if settings["k"] else result
        result.channels = channels
        return result
    if isinstance(first, BarycenterResult):
        mean = first._array("weights") @ shares[0]
        parts = [each and share * each._ready(each.barycenter) for each, share in zip(channels, mean, strict=True)]
        names = list(first._layout["dimensions"]["barycenter"])
        dimensions = first._layout["dimensions"] | {"barycenter": [*names[:axis], "channel", *names[axis:]]}
        variables = _common(results, mean[is_present]) | {"barycenter": _stacked(parts, axis)}
        result = _Barycenter(variables, {**first._description, "layout": first._layout | {"dimensions": dimensions}})
    else:
        mean = np.concatenate(shares).mean(axis=0)
        shapes = [[*shape[:axis], len(channels), *shape[axis:]] for shape in first._layout["shapes"]]
        description = {**first._description, "layout": first._layout | {"shapes": shapes}}
        result = _Transport(_common(results, mean[is_present]), description)
    result.channels = channels
    result._axis = axis
    result._is_signed = bool(settings.get("signed"))
    result._shares = mean
    return result
