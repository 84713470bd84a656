"""What all results have in common. A result is a view of named variables, the same ones that a store holds."""

import html
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.errors import InputError, require_choice
from dot.io.export import export
from dot.solvers.problem import Certificate
from dot.state import Status

Path = str | os.PathLike[str]


def bound_variables(bounds: Certificate, mass: float = 1.0) -> dict[str, Any]:
    return {
        "cost": bounds.cost * mass,
        "lower": bounds.lower * mass,
        "certified": bounds.certified,
        "marginal_error": bounds.error,
        "reg": bounds.reg,
    }


class Result(ABC):
    """The outcome of a job.

    Attributes
    ----------
    status : Status
    converged : bool
    iterations : int
    method : str
    history : dict of arrays
        One entry per recorded iteration.
    """

    _kind: str

    def __init__(self, variables: Mapping[str, Any], settings: Mapping[str, Any], layout: Mapping[str, Any]) -> None:
        self._variables, self._settings, self._layout = variables, settings, layout

    @classmethod
    def _dimensions(cls, layout: Mapping[str, Any], name: str) -> tuple[str, ...]:
        return ("record",) if name.startswith("history_") else tuple(layout["dimensions"].get(name, ()))

    def _number(self, name: str) -> float:
        return float(self._variables.get(name, math.nan))

    def _array(self, name: str) -> Array:
        return self._variables.get(name)

    @property
    def status(self) -> Any:
        return Status(int(self._variables.get("status", 0)))

    @property
    def converged(self) -> bool:
        return bool(self.status == Status.CONVERGED)

    @property
    def iterations(self) -> int:
        return int(self._variables.get("iterations", 0))

    @property
    def method(self) -> str:
        return str(self._settings["method"])

    @property
    def history(self) -> dict[str, Array]:
        return {
            name.removeprefix("history_"): self._array(name) for name in self._variables if name.startswith("history_")
        }

    def _summary(self) -> dict[str, Any]:
        """Plain values for the repr, the command line and its JSON."""
        return {
            "status": str(self.status),
            "converged": self.converged,
            "iterations": self.iterations,
            "method": self.method,
        }

    def _shortfall(self) -> str:
        return f"The {self._kind} job did not converge after {self.iterations:,} iterations: {self.status.message}."

    def _shown(self) -> dict[str, str]:
        values = {name: value for name, value in self._summary().items() if name != "converged"}
        return {name: f"{value:.6g}" if isinstance(value, float) else str(value) for name, value in values.items()}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self._shown().items())})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
            for name, value in self._shown().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"

    def to_xarray(self) -> Any:
        """All variables as an ``xarray.Dataset``, under the names that a store uses."""
        import xarray

        def plain(values: Any) -> Any:
            return values.astype(object) if getattr(values, "dtype", np.dtype(float)).kind == "T" else values

        variables = {name: (self._dimensions(self._layout, name), plain(self._array(name))) for name in self._variables}
        settings = {
            name: str(value) if isinstance(value, bool) else value
            for name, value in self._settings.items()
            if value is not None
        }
        return xarray.Dataset(variables, attrs={"kind": self._kind, **settings})

    @abstractmethod
    def _exports(self) -> dict[str, tuple[list[str], ...]]:
        """The arrays that can be exported, the default first, each with the labels of its axes."""

    @abstractmethod
    def plot(self, path: Path | None = None) -> Any:
        """Draw the result and return the Matplotlib figure. With `path`, save it there."""

    def export(self, path: Path, array: str | None = None) -> None:
        """Write one array, by default the main one, as .npy, .csv, .png or .tif."""
        exports = self._exports()
        require_choice("array", array := array or next(iter(exports)), exports)
        export(path, self._ready(getattr(self, array)), array, exports[array])

    def _ready(self, values: Array) -> Array:
        if values is None:
            raise InputError("This job has stored no result yet. Wait, or stop it with Ctrl-C, which saves one.")
        return values


class Bounded(Result):
    """A result that brackets the true, unregularised optimum: ``lower <= optimum <= cost``.

    Attributes
    ----------
    cost : float
        Of a plan that meets the marginals exactly. Never rooted.
    lower : float
        From a feasible dual point.
    certified : bool
        False if no feasible plan was found. `cost` is then no bound.
    marginal_error : float
        The L1 error of the solver's last iterate, before rounding, as a share of the mass.
    reg : float
        The regularisation of that iterate; 0 for a simplex method.
    """

    @property
    def cost(self) -> Any:
        return self._number("cost")

    @property
    def lower(self) -> Any:
        return self._number("lower")

    @property
    def certified(self) -> bool:
        return bool(self._variables.get("certified", False))

    @property
    def marginal_error(self) -> float:
        return self._number("marginal_error")

    @property
    def reg(self) -> float:
        return self._number("reg")

    def _summary(self) -> dict[str, Any]:
        bounds = {"cost": self.cost, "lower": self.lower, "certified": self.certified}
        return bounds | super()._summary() | {"reg": self.reg, "marginal_error": self.marginal_error}

    def _shortfall(self) -> str:
        bounds = (
            f"The optimum lies between {self.lower:.6g} and {self.cost:.6g}"
            if self.certified
            else f"The optimum is at least {self.lower:.6g}"
        )
        return (
            f"{super()._shortfall()} {bounds}; the marginal error is {self.marginal_error:.3g} at reg={self.reg:.3g}."
        )
