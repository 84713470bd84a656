"""What all results have in common. A result is a view of named variables, the same ones that a store holds."""

import html
import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dot.arrays.stored import Unread
from dot.errors import ConvergenceWarning, InputError, require_choice
from dot.geometry.bins import as_dates
from dot.geometry.costs import power_of
from dot.geometry.domain import Domain
from dot.io.coordinates import plain_attributes
from dot.io.export import check_file, ending_of, export, write_netcdf
from dot.problems.plain import as_given
from dot.results.domains import domain_in
from dot.solvers.problem import Certificate
from dot.solvers.state import Status

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Path: TypeAlias = str | os.PathLike[str]
Floats: TypeAlias = NDArray[np.float64]


def bound_variables(bounds: Certificate, mass: float = 1.0) -> dict[str, Any]:
    return {
        "cost": bounds.cost * mass,
        "lower": bounds.lower * mass,
        "certified": bounds.certified,
        "marginal_error": bounds.error,
        "reg": bounds.reg,
    }


def described(solver: str, reason: str, was_finished: bool, sequel: str = "sparse-simplex") -> dict[str, str]:
    """What ran, and why."""
    if was_finished:
        solver += f", then {sequel}"
        reason += "; where that could not close the gap soon, an exact solver took over"
    return {"solver": solver, "reason": reason}


def as_distance(costs: Any, name: str) -> Any:
    return costs if (power := power_of(name)) == 1 else costs ** (1 / power)


def dimensions_of(layout: Mapping[str, Any], name: str) -> tuple[str, ...]:
    return ("record",) if name.startswith("history_") else tuple(layout["dimensions"].get(name, ()))


class Result(ABC):
    """The outcome of a job.

    Attributes
    ----------
    converged : bool
    iterations : int
    method : str
        What was asked for.
    solver, reason : str
        What ran, and why.
    history : dict of arrays
        One entry per iteration; beyond 1,000 of them it is thinned.
    channels : list, or None
        With the option `channels`, the result of each; None for one without mass.
    """

    _kind: str
    channels: Any = None

    def __init__(self, variables: Mapping[str, Any], description: Mapping[str, Any]) -> None:
        self._variables = variables
        self._description = description
        self._settings = description["settings"]
        self._layout = description["layout"]

    @cached_property
    def _domain(self) -> Domain | None:
        return domain_in(self._variables, self._settings)

    @property
    def _areas(self) -> Any:
        """What the input's values were multiplied by."""
        if not self._settings.get("density"):
            return 1.0
        return math.prod(self._settings["spacing"]) if self._domain is None else self._domain.areas

    def _per_area(self, masses: Any) -> Any:
        return as_given(masses, self._areas, self._domain)

    def _number(self, name: str) -> float:
        return float(self._variables.get(name, math.nan))

    def _array(self, name: str) -> Any:
        found = self._variables.get(name)
        return found.values if isinstance(found, Unread) else found

    @property
    def _status(self) -> Status:
        return Status(int(self._variables.get("status", 0)))

    @property
    def converged(self) -> bool:
        return self._status == Status.CONVERGED

    @property
    def iterations(self) -> int:
        return int(self._variables.get("iterations", 0))

    @property
    def method(self) -> str:
        return str(self._settings["method"])

    @property
    def solver(self) -> str:
        return str(self._description.get("solver", self.method))

    @property
    def reason(self) -> str:
        return str(self._description.get("reason", "stores of format 1 do not say"))

    @property
    def history(self) -> dict[str, Floats]:
        return {
            name.removeprefix("history_"): self._array(name) for name in self._variables if name.startswith("history_")
        }

    def _summary(self) -> dict[str, Any]:
        """Plain values for the repr, the command line and its JSON."""
        return {
            "status": str(self._status),
            "converged": self.converged,
            "iterations": self.iterations,
            **self._choice(),
        }

    def _choice(self) -> dict[str, str]:
        return {"method": self.method, "solver": self.solver, "reason": self.reason}

    def _shortfall(self) -> str:
        return f"The {self._kind} job did not converge after {self.iterations:,} iterations: {self._status.message}."

    def _about_gap(self) -> str:
        """A line on bounds that lie far apart though the job has converged."""
        return ""

    def _warn_if_short(self, stacklevel: int) -> None:
        if not self.converged:
            warnings.warn(self._shortfall(), ConvergenceWarning, stacklevel=stacklevel + 1)

    def _shown(self) -> dict[str, str]:
        values = {name: value for name, value in self._summary().items() if name != "converged"}
        return {name: f"{value:.6g}" if isinstance(value, float) else str(value) for name, value in values.items()}

    @property
    def _title(self) -> str:
        return next(kind.__name__ for kind in type(self).__mro__ if not kind.__name__.startswith("_"))

    def __repr__(self) -> str:
        shown = self._shown() | {"reason": repr(self.reason)}
        return f"{self._title}({', '.join(f'{name}={value}' for name, value in shown.items())})"

    def _repr_html_(self) -> str:
        shown = self._shown() | ({"gap": gap} if (gap := self._about_gap()) else {})
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>" for name, value in shown.items()
        )
        return f"<table><caption>{self._title}</caption>{rows}</table>"

    @property
    def _label_of_values(self) -> str:
        """What the values of a measure are, for a colour bar."""
        if not self._settings.get("density"):
            return "mass per bin"
        return (
            "density (km-2)"
            if self._domain and self._domain.is_on_the_globe and not self._settings.get("unbalanced")
            else "density"
        )

    def _masked(self, measures: Any) -> Any:
        """Return one measure or several with NaN on the closed bins."""
        domain = self._domain
        if domain is None or np.shape(measures)[-len(domain.shape) :] != domain.shape:
            return measures
        return np.where(domain.unfolded(domain.is_open).reshape(domain.shape), measures, np.nan)

    def _global_attributes(self) -> dict[str, Any]:
        settings = {name: value for name, value in self._settings.items() if value is not None}
        return plain_attributes({"kind": self._kind, **settings, **self._choice()})

    def to_xarray(self) -> "xarray.Dataset":
        """Return all variables as an ``xarray.Dataset``, under the names that a store uses, and with the distances.

        The axes of a barycenter keep their dates and attributes, and its masked bins are NaN.
        """
        import xarray

        def plain(values: Any) -> Any:
            return values.astype(object) if getattr(values, "dtype", np.dtype(float)).kind == "T" else values

        layout = self._layout
        found = xarray.Dataset(
            {name: (dimensions_of(layout, name), plain(self._array(name))) for name in self._variables}
        )
        if "barycenter" in found:
            found["barycenter"] = found.barycenter.copy(data=self._masked(found.barycenter.values))
            axes = [name for name in found.barycenter.dims if name in found.coords and name != "group"]
            found = found.assign_coords(
                {axes[number]: as_dates(found[axes[number]].values) for number in layout.get("dates", ()) if axes}
            )
            for name in set(axes) & set(layout.get("of_axes", ())):
                found[name].attrs |= layout["of_axes"][name]
        costs = found.get("costs", found.get("cost"))
        if costs is not None and "cost" in self._settings and "distance" not in found:
            distances = getattr(self, "distance", None)
            units = {"units": "km"} if "greatcircle" in self._settings["cost"] else {}
            found["distance"] = (
                costs.dims,
                as_distance(costs.data, self._settings["cost"]) if distances is None else distances,
                units,
            )
        return found.assign_attrs(self._global_attributes())

    @abstractmethod
    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        """The arrays that can be exported, the default first, each with the labels of its axes."""

    @abstractmethod
    def plot(self, path: Path | None = None, *, ax: Any = None) -> "Figure":
        """Draw the result and return the Matplotlib figure. With `path`, save it there.

        With `ax`, only the main panel is drawn, on those Axes. On a map they may be Cartopy's.
        """

    def export(self, path: Path, array: str | None = None) -> None:
        """Write one array, by default the main one, as .npy, .csv, .png or .tif; or all of `to_xarray` as .nc."""
        if ending_of(path) == ".nc" and array is None:
            check_file(path, (".nc",))
            write_netcdf(path, self.to_xarray())
            return
        exports = self._exports()
        require_choice("array", array := array or next(iter(exports)), exports)
        export(path, self._ready(self._exported(array)), array, exports[array])

    def _exported(self, name: str) -> Any:
        return getattr(self, name)

    def _ready(self, values: Any) -> Any:
        if values is None:
            raise InputError(
                "The max_time ran out before the job had that. Raise it."
                if self._status == Status.MAX_TIME
                else "This job has stored no result yet. Wait, or stop it with Ctrl-C, which saves one."
            )
        return values


class Transported(Result):
    """A result of a transport solver.

    Attributes
    ----------
    marginal_error : float
        The L1 error of the solver's last iterate, before rounding, as a share of the mass.
    reg : float
        The regularisation of that iterate; 0 for a solver that ends on a vertex.
    """

    @property
    def marginal_error(self) -> float:
        return self._number("marginal_error")

    @property
    def reg(self) -> float:
        return self._number("reg")


class Bounded(Transported):
    """A result that brackets the true, unregularised optimum: ``lower <= optimum <= cost``.

    Attributes
    ----------
    status : Status
    cost : float
        Of a plan that meets the marginals exactly. Never rooted.
    lower : float
        From a feasible dual point.
    certified : bool
        False if no feasible plan was found. `cost` is then no bound.
    """

    @property
    def status(self) -> Status:
        return self._status

    @property
    def cost(self) -> float:
        return self._number("cost")

    @property
    def lower(self) -> float:
        return self._number("lower")

    @property
    def certified(self) -> bool:
        return bool(self._variables.get("certified", False))

    def _summary(self) -> dict[str, Any]:
        bounds = {"cost": self.cost, "lower": self.lower, "certified": self.certified}
        return bounds | super()._summary() | {"reg": self.reg, "marginal_error": self.marginal_error}

    def _about_gap(self) -> str:
        is_regularised = self._settings.get("tol") is not None and self.reg > 0
        if not (
            is_regularised and self.certified and self.converged and self.cost - self.lower > 0.01 * abs(self.cost)
        ):
            return ""
        share = (self.cost - self.lower) / max(abs(self.cost), abs(self.lower))
        return (
            f"{share:.0%}, as the bounds are on the problem without the blur of reg. Ask for rtol instead to close it."
        )

    def _shortfall(self) -> str:
        bounds = (
            f"The optimum lies between {self.lower:.6g} and {self.cost:.6g}"
            if self.certified
            else f"The optimum is at least {self.lower:.6g}"
        )
        return (
            f"{super()._shortfall()} {bounds}; the marginal error is {self.marginal_error:.3g} at reg={self.reg:.3g}."
        )
