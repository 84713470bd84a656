"""Where a transport between clouds sends points that it has not seen."""

from dataclasses import replace

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.build import operator_for
from dot.geometry.costs import GreatCircle, cost_for, on_the_unit_sphere
from dot.geometry.spaces import Points
from dot.kernels import cheapest
from dot.results.plan_view import PlanView
from dot.solvers.problem import Entries, TransportPlan


def _entropic(view: PlanView, space: Points, points: HostArray, targets: HostArray) -> HostArray:
    """Return the mean target under the plan's row for each new point (Pooladian and Niles-Weed, 2021)."""
    plan, count = view.plan, len(points)
    extended = Points(points, space.y, space.cost)
    u = -np.asarray(operator_for(extended).logsumexp(plan.v[None], plan.reg, 1))[0]
    rows = TransportPlan(Entries.none(), plan.reg, u, plan.v, np.zeros(count), np.zeros(len(targets)))
    centre = targets.mean(axis=0)
    return centre + replace(view, plan=rows, mass=1.0, shape=(count, len(targets)), space=extended).times(
        targets - centre
    )


def _by_neighbours(view: PlanView, points: HostArray, sources: HostArray, targets: HostArray) -> HostArray:
    """Move each new point as the nearest source point moves on average (Ferradans et al., 2014)."""
    sent = view.sparse.sum(axis=1)
    senders = np.flatnonzero(sent)
    table = operator_for(Points(points, sources[senders])).cheapest(np.zeros(len(senders)), 1)
    nearest = senders[table[cheapest.INPUT, :, 0].astype(int)]
    images = (view.sparse @ targets)[nearest] / sent[nearest, None]
    return images + (points - sources[nearest]) if sources.shape[1] == targets.shape[1] else images


def mapped(view: PlanView, points: HostArray) -> HostArray:
    """`points` are in the space of the plan's rows. On the globe, the means are taken on the sphere."""
    space = view.space
    assert isinstance(space, Points)
    if points.shape[1] != space.x.shape[1]:
        raise InputError(
            f"Expected points with {space.x.shape[1]} coordinate(s), like a, but they have {points.shape[1]}."
        )
    cost = cost_for(space.cost)
    cost.check(points)
    is_round = isinstance(cost, GreatCircle)
    own, sources, targets = (on_the_unit_sphere(each) if is_round else each for each in (points, space.x, space.y))
    found = _entropic(view, space, points, targets) if view.plan.reg else _by_neighbours(view, own, sources, targets)
    if not is_round:
        return found
    x, y, z = found.T
    east = np.degrees(np.arctan2(y, x))
    return np.column_stack(
        [np.degrees(np.arctan2(z, np.hypot(x, y))), east % 360 if space.y[:, 1].max() > 180 else east]
    )
