"""The option `channels` of the jobs: one job for each channel, and their mean by mass."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dot.errors import ConvergenceWarning, InputError
from dot.execution.channels import holding, shares_of_mass
from dot.execution.persistence import check_store
from dot.execution.workers.connect import connect
from dot.problems import fingerprints
from dot.problems.channels import Channels
from dot.problems.measures import measure_from, measures_from
from dot.problems.options import Options, check_number
from dot.results.channels import joined, store_of


def by_channel(job: Callable[..., Any], given: dict[str, Any], kind: str) -> Any:
    """`given` has the arguments of a public call of this `kind`, which `job` is to run on each channel."""
    options = Options.among(given)
    given = dict(given)
    names = [name for name in ("a", "b", "measures", "others") if given.get(name) is not None]
    sides = [
        measure_from(given[name], name, True) if name in "ab" else measures_from(given[name], True) for name in names
    ]
    channels = Channels.of(sides, given.pop("channels"))
    settings = {"job": kind, "channels": channels.axis, "k": check_number("k", given.pop("k", None), whole=True)}
    if given.get("mass") is not None:
        raise InputError("The option mass does not say how much of each channel to move. Solve them one by one.")
    if settings["k"] and settings["k"] > (most := len(sides[-1]) - (len(sides) == 1)):
        raise InputError(f"Expected k to be at most {most:,}, the number of other measures, but got {settings['k']:,}.")
    if (init := given.get("init")) is not None and len(getattr(init, "channels", None) or ()) != channels.count:
        raise InputError(f"Expected init to be the result of a job with {channels.count} channels.")

    def solve(number: int, **changes: Any) -> Any:
        own = dict(zip(names, channels.layers(number), strict=True)) | {"space": channels.space(given["space"])}
        own |= {"init": init.channels[number]} if init is not None else {}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return job(**given | own | {"overwrite": False} | changes)

    check_store(options.storage)
    with connect(options) as executor:
        shares = shares_of_mass(executor, channels, channels.areas(given["space"], options))
    present = np.flatnonzero(shares[0][0]).tolist()
    plan = solve(present[0], dry_run=True, store=None)  # bad options must show before the store is touched
    if options.dry_run:
        return replace(plan, reason=f"{plan.reason}; once for each of {len(present)} channels")
    identity = {"kind": "channels", "settings": settings, "fingerprint": {"measures": fingerprints.digest(*shares)}}
    with holding(options.storage, identity, shares) as results:
        for turn, number in enumerate(present):
            left = None if options.limits.max_time is None else max(options.limits.ends - time.time(), 0.0)
            store = options.storage.store and store_of(options.storage.store, number)
            results.append(solve(number, store=store, max_time=left and left / (len(present) - turn)))
    result = joined(settings, shares, results)
    result._warn_if_short(stacklevel=4)
    return result
