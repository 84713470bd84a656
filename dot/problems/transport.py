"""One transport problem, checked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, require_choice
from dot.geometry.cost_range import CostRange
from dot.geometry.spaces import Points, Space, check_masses, numbers, sizes
from dot.problems import fingerprints
from dot.problems.alignment import align
from dot.problems.measures import measure_from, normalised
from dot.problems.options import Options, check_number
from dot.problems.regularizers import Regularizer, SquaredNorm
from dot.problems.request import Request
from dot.problems.spaces import check_shape, space_for
from dot.problems.starts import TransportStart

TOL = 1e-6


@dataclass(frozen=True)
class TransportProblem:
    given: tuple[HostArray, HostArray]  # the masses, in the user's shapes and scale
    labels: tuple[str, str]
    space: Space
    request: Request
    order_of_b: HostArray | None = None  # where its bins were before they were put in the order of a's
    start: TransportStart | None = None

    @staticmethod
    def request_of(options: Options, mass: Any = None, regularizer: Any = "entropy") -> Request:
        return options.request(
            options.goal(TOL), regularizer=_regularizer(regularizer), mass=check_number("mass", mass)
        )

    @classmethod
    def of(
        cls, a: Any, b: Any, space: Space | None, options: Options, mass: Any = None, regularizer: Any = "entropy"
    ) -> "TransportProblem":
        request = cls.request_of(options, mass, regularizer)
        first, second, space, order = align(measure_from(a, "a"), measure_from(b, "b"), space, "a and b")
        sides = [first, second]
        space = space_for(first, second, space, options.cost)
        loaded = [side.load()[0] for side in sides]
        if space is None:
            space = Points(loaded[0].points, loaded[1].points, options.cost or "sqeuclidean")
            loaded = [cloud.weights for cloud in loaded]
        given = numbers(loaded[0], "a", masked=0.0), numbers(loaded[1], "b", masked=0.0)
        for side, name in enumerate("ab"):
            check_shape(given[side].shape, space, side, name)
            check_masses(given[side], f"measure {name}" + "".join(f" ({text!r})" for text in sides[side].labels or ()))
        _check_mass(given, request.mass)
        if request.debias:
            _check_debias(space, request)
        labels = (sides[0].labels or ["a"])[0], (sides[1].labels or ["b"])[0]
        return cls(given, labels, space, request, order)

    def shares(self) -> tuple[HostArray, HostArray]:
        """Both sides, flat, and scaled so that the plan has mass one."""
        a, b = (masses.ravel() for masses in self.given)
        if (mass := self.request.mass) is None:
            return normalised(a), normalised(b)
        # No bin can move more than all; and a total that misses the mass by rounding is meant to equal it.
        return np.minimum(a / min(mass, a.sum()), 1), np.minimum(b / min(mass, b.sum()), 1)

    def starting_from(self, start: TransportStart) -> "TransportProblem":
        if (len(start.f), len(start.g)) != sizes(self.space):
            n, k = sizes(self.space)
            raise InputError(
                f"Expected init to be a result between {n:,} and {k:,} bins, like this problem, but it is between "
                f"{len(start.f):,} and {len(start.g):,}."
            )
        return replace(self, start=start)

    def self_term(self, side: int) -> "TransportProblem":
        """From one of the measures to itself."""
        space = self.space
        if isinstance(space, Points):
            space = Points((space.x, space.y)[side], cost=space.cost)
        masses = self.given[side]
        return TransportProblem((masses, masses), self.labels, space, replace(self.request, debias=False))

    def settings(self) -> dict[str, Any]:
        regularizer = self.request.regularizer
        name = {type(None): "entropy", SquaredNorm: "l2"}.get(type(regularizer), type(regularizer).__name__)
        return self.request.settings() | {"regularizer": name} | fingerprints.describe(self.space, None)

    def fingerprint(self, cost_range: CostRange) -> dict[str, Any]:
        found = {
            "measures": fingerprints.digest(*self.given),
            "space": fingerprints.space_digest([self.space], cost_range),
        }
        if (regularizer := self.request.regularizer) is not None:  # told apart by what it does
            probe = np.cos(np.arange(2.0 * self.given[0].size)).reshape(-1, 2) + 1
            found["regularizer"] = fingerprints.digest(np.float32(regularizer.value(probe)))
            found["regularizer's form"] = fingerprints.regularizer_digest(regularizer, probe)
        if self.order_of_b is not None:
            found["order of bins"] = fingerprints.digest(self.order_of_b)
        if self.request.debias:
            found |= fingerprints.of_functions([self.self_term(side).space for side in range(2)])
        return found


def _regularizer(given: Any) -> Regularizer | None:
    if isinstance(given, Regularizer):
        check_number("the regulariser's modulus", given.modulus)
        return given
    require_choice("regularizer", given, ("entropy", "l2"))
    return SquaredNorm() if given == "l2" else None


def _check_mass(given: tuple[HostArray, HostArray], mass: float | None) -> None:
    if mass is None:
        return
    for masses in given:
        with np.errstate(over="ignore"):
            rounding = 1e-6 if np.array_equal(masses, masses.astype(np.float32)) else 1e-9
        if mass > masses.sum() * (1 + rounding):
            most = min(each.sum() for each in given)
            raise InputError(
                f"Expected mass to be at most {most:.12g}, the smaller total of a and b, but got {mass:.12g}."
            )


def _check_debias(space: Space, request: Request) -> None:
    has_own_costs = isinstance(space, Points) or len(set(sizes(space))) == 1
    if request.mass is not None or request.regularizer is not None or not has_own_costs:
        raise InputError(
            "debias=True needs balanced, entropic transport, and the costs within each measure: a Grid, Points "
            "or a square Matrix."
        )
