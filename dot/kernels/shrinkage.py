"""A proximal step on the flows along a grid's arcs, each of which costs its length."""

from dot.arrays import HostArray
from dot.kernels.jit import kernel


@kernel
def shrink(
    offsets: HostArray, lengths: HostArray, steps: HostArray, potential: HostArray, flows: HostArray, out: HostArray,
    left: HostArray,
) -> None:  # fmt: skip
    """`out` gets the new `flows`, (directions, bins), which are also taken off the mass that is `left`.

    An arc leads from a bin to the one `offsets` further. Its size in `steps` is 0 where it would leave the grid.
    """
    for direction in range(len(offsets)):
        count = len(potential) - offsets[direction]
        heads = potential[offsets[direction] :]
        length = lengths[direction]
        old = flows[direction]
        new = out[direction]
        sizes = steps[direction]
        for at in range(count):
            flow = old[at] + sizes[at] * (potential[at] - heads[at])
            new[at] = flow - min(max(flow, -sizes[at] * length), sizes[at] * length)
        for at in range(count):
            left[at] -= new[at]
        arriving = left[offsets[direction] :]
        for at in range(count):
            arriving[at] += new[at]
