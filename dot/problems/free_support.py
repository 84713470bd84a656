"""A barycenter of clouds whose points are free, checked."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.memory import require_room
from dot.errors import InputError, require_choice
from dot.io.collection import Collection, has_clouds
from dot.problems import fingerprints
from dot.problems.barycenter import shares_of
from dot.problems.degrees import cost_of_clouds
from dot.problems.options import DEFAULTS, Options, check_number
from dot.problems.request import Goal, Request

_TOL = 1e-6
_POINT_BYTES = 24  # that the driver needs at the least, for each coordinate and for each cloud's plan


def is_a_count(support: Any) -> bool:
    return isinstance(support, numbers.Real)


@dataclass(frozen=True)
class FreeSupportProblem:
    measures: Collection
    weights: HostArray
    count: int
    request: Request
    first: HostArray | None = None  # the points to start from
    masses: HostArray | None = None  # and their masses, if those are free

    @staticmethod
    def request_of(options: Options) -> Request:
        asked = vars(options.accuracy) | {"tol": None}
        refused = [name for name, value in asked.items() if value != DEFAULTS[name]]
        refused += ["unbalanced"] * (options.unbalanced is not None) + ["debias"] * bool(options.debias)
        refused += ["cost"] * (options.cost not in (None, "sqeuclidean"))
        if refused:
            raise InputError(
                f"A free support takes no {refused[0]}: it uses exact, balanced plans for the squared cost, "
                "until its points move by less than tol. Leave it out, or give the support as points."
            )
        return Request("auto", Goal(reg=0.0, tol=options.accuracy.tol or _TOL), max_iter=options.limits.max_iter)

    @classmethod
    def of(
        cls,
        collection: Collection,
        space: Any,
        options: Options,
        weights: Any = None,
        support: Any = None,
        masses: Any = "equal",
    ) -> "FreeSupportProblem":
        request = cls.request_of(options)
        if space is not None or not has_clouds(collection):
            raise InputError(
                "A free support is for clouds, which take no space. dot.Cloud(points, weights) makes one from an array."
            )
        if cost_of_clouds([collection], options.cost) not in (None, "sqeuclidean"):
            raise InputError(
                "The clouds are in degrees, but free points need a flat space. Give the support as points; or, to take "
                "the degrees as flat, give cost='sqeuclidean'."
            )
        require_choice("masses", masses, ("equal", "free"))
        count = check_number("support", support, whole=True)
        size = _POINT_BYTES * count * (len(collection) + collection._data[0].points.shape[1])
        require_room(size, f"A support of {count:,} points", "Ask for fewer.")
        first = np.full(count, 1 / count) if masses == "free" else None
        return cls(collection, shares_of(weights, collection), count, request, masses=first)

    def on(self, measures: Collection, weights: HostArray | None) -> "FreeSupportProblem":
        """Return the same problem for some of its clouds."""
        return replace(self, measures=measures, weights=shares_of(weights, measures))

    def settings(self) -> dict[str, Any]:
        own = {"reg": None, "support": self.count, "masses": None if self.masses is None else "free"}
        return self.request.settings() | fingerprints.describe(None, None) | own

    def fingerprint(self) -> dict[str, Any]:
        return {
            "measures": fingerprints.digest(fingerprints.row_digests(self.measures._data)),
            "weights": fingerprints.digest(self.weights),
            "labels": fingerprints.digest(*self.measures.labels or ()),
        }
