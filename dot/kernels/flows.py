"""The network simplex method on a list of arcs.

The basis is a strongly feasible spanning tree (Cunningham, 1976) whose root, the last node, is artificial.
Each node holds the arc to its parent, so the tree owes nothing to the list, which may change between calls.
The arc from s to d has the reduced cost ``cost - price[s] + price[d]``.

A node starts on an arc to or from the root, which sets its price to its anchor plus or minus a penalty.
So prices stay near the anchors, however large the costs of moves that no plan needs.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import inlined, kernel

PARENT, SIZE, NEXT, PREVIOUS, IS_UP = range(5)  # the rows of `tree`; NEXT and PREVIOUS are in preorder
FLOW, COST, PRICE, ANCHOR = range(4)  # the rows of `values`

_ROUNDING = 4e-15  # of a reduced cost, relative to the prices at its ends


def first_tree(supply: HostArray, anchors: HostArray) -> tuple[HostArray, HostArray]:
    """Every node hangs on the root. Call `reprice` next."""
    root = len(supply)
    nodes = np.arange(root + 1)
    tree = np.empty((5, root + 1), np.uint32)
    tree[PARENT] = root
    tree[SIZE] = np.append(np.ones(root), root + 1)
    tree[NEXT] = np.roll(nodes, -1)
    tree[PREVIOUS] = np.roll(nodes, 1)
    tree[IS_UP] = np.append(supply >= 0, False)
    values = np.zeros((4, root + 1))
    values[FLOW, :root] = np.abs(supply)
    values[ANCHOR, :root] = anchors
    return tree, values


@kernel
def reprice(tree: HostArray, values: HostArray, penalty: float) -> None:
    """Prices afresh from the tree, which clears the rounding of earlier updates."""
    root = tree.shape[1] - 1
    node = tree[NEXT, root]
    while node != root:
        parent = tree[PARENT, node]
        sign = 1.0 if tree[IS_UP, node] else -1.0
        if parent == root:
            values[PRICE, node] = values[ANCHOR, node] + sign * penalty
        else:
            values[PRICE, node] = values[PRICE, parent] + sign * values[COST, node]
        node = tree[NEXT, node]


@inlined
def _link(tree: HostArray, tail: np.uint32, order: HostArray, start: int, stop: int) -> np.uint32:
    """Hang a run of the old preorder after `tail`, and return its last node."""
    if start == stop:
        return tail
    tree[NEXT, tail] = order[start]
    tree[PREVIOUS, order[start]] = tail
    return order[stop - 1]


@inlined
def _pivot(
    tree: HostArray, values: HostArray, source: np.uint32, target: np.uint32, cost: float, scratch: HostArray
) -> int:
    """Bring an arc into the tree. Returns the number of nodes that it visited."""
    parent = tree[PARENT]
    size = tree[SIZE]
    is_up = tree[IS_UP]
    flow = values[FLOW]
    price = values[PRICE]

    # Climb from both ends to where they join. The last arc that blocks the way round leaves.
    left = source
    right = target
    left_room = right_room = np.inf
    left_block = right_block = source
    visited = 0
    while left != right:
        visited += 1
        if size[left] < size[right]:
            if is_up[left] and flow[left] < left_room:
                left_room = flow[left]
                left_block = left
            left = parent[left]
        else:
            if not is_up[right] and flow[right] <= right_room:
                right_room = flow[right]
                right_block = right
            right = parent[right]
    join = left
    on_left = left_room < right_room
    step = left_room if on_left else right_room
    leaving = left_block if on_left else right_block
    inner = source if on_left else target
    outer = target if on_left else source
    moved = size[leaving]
    push = step if on_left else -step  # the flow down the inner side, and up the outer

    node = outer
    while node != join:
        flow[node] += push if is_up[node] else -push
        size[node] += moved
        node = parent[node]
    node = parent[leaving]
    while node != join:
        flow[node] -= push if is_up[node] else -push
        size[node] -= moved
        node = parent[node]

    # The stem leads from the inner end up to the leaving arc.
    order = scratch[0]
    stem = scratch[1]
    places = scratch[2]
    top = 0
    stem[0] = inner
    while stem[top] != leaving:
        stem[top + 1] = parent[stem[top]]
        top += 1

    # List the subtree that moves, and shift its prices.
    reduced = cost - price[source] + price[target]
    shift = reduced if on_left else -reduced
    following = tree[NEXT]
    node = leaving
    count = 0
    for level in range(top, -1, -1):
        wanted = stem[level]
        while node != wanted:
            order[np.uintp(count)] = node
            price[node] += shift
            node = following[node]
            count += 1
        places[level] = count
    for place in range(count, moved):
        order[np.uintp(place)] = node
        price[node] += shift
        node = following[node]
    before = tree[PREVIOUS, leaving]
    following[before] = node
    tree[PREVIOUS, node] = before

    # Turn the stem upside down, and hang the subtree after its new parent.
    after = following[outer]
    tail = above = outer
    low = high = int(np.int64(places[0]))
    arc_flow = step
    arc_cost = cost
    arc_is_up = on_left
    for level in range(top + 1):
        node = stem[level]
        start = int(np.int64(places[level]))
        stop = start + size[node]
        tail = _link(tree, _link(tree, tail, order, start, low), order, high, stop)
        size[node] = moved - (high - low)
        low = start
        high = stop
        next_flow = flow[node] - (push if is_up[node] else -push)
        next_cost = values[COST, node]
        next_is_up = not is_up[node]
        parent[node] = above
        flow[node] = arc_flow
        values[COST, node] = arc_cost
        is_up[node] = arc_is_up
        above = node
        arc_flow = next_flow
        arc_cost = next_cost
        arc_is_up = next_is_up
    following[tail] = after
    tree[PREVIOUS, after] = tail
    return 3 * visited + int(moved)


@kernel
def improve(
    sources: HostArray, targets: HostArray, costs: HostArray, tree: HostArray, values: HostArray,
    block: int, floor: float, most_work: int,
) -> tuple[int, bool]:  # fmt: skip
    """Pivot on the best arc of each block. Returns the pivots, and whether no arc gains more than `floor`.

    `most_work` limits the arcs and nodes that it visits.
    """
    price = values[PRICE]
    count = len(costs)
    scratch = np.empty((3, tree.shape[1]), np.uint32)
    padded = np.empty(count)  # so that the rounding of large prices hides no gain among small ones
    for arc in range(count):
        padded[arc] = costs[arc] + _ROUNDING * (abs(price[sources[arc]]) + abs(price[targets[arc]]))
    start = idle = pivots = work = 0
    while idle < count and work < most_work:
        stop = min(start + block, count)
        best = floor
        entering = -1
        for place in range(start, stop):
            at = np.uintp(place)
            gain = price[sources[at]] - price[targets[at]] - padded[at]
            if gain > best:
                best = gain
                entering = place
        idle += stop - start
        work += stop - start
        start = stop if stop < count else 0
        if entering >= 0:
            work += _pivot(tree, values, sources[entering], targets[entering], costs[entering], scratch)
            pivots += 1
            idle = 0
    return pivots, idle >= count


@kernel
def distinct(sources: HostArray, targets: HostArray, nodes: int) -> HostArray:
    """The numbers of the arcs that are not repeats, in the order of their sources."""
    ends = np.zeros(nodes + 1, np.int64)
    for source in sources:
        ends[source + 1] += 1
    for node in range(nodes):
        ends[node + 1] += ends[node]
    order = np.empty(len(sources), np.int64)
    for arc in range(len(sources)):
        order[ends[sources[arc]]] = arc
        ends[sources[arc]] += 1
    reached_from = np.zeros(nodes, np.int64)
    kept = 0
    for place in range(len(order)):
        arc = order[place]
        if reached_from[targets[arc]] != sources[arc] + 1:
            reached_from[targets[arc]] = sources[arc] + 1
            order[kept] = arc
            kept += 1
    return order[:kept]


@kernel
def share_out(
    groups: HostArray, masses: HostArray, first_rows: HostArray, first_columns: HostArray, a: HostArray, b: HostArray
) -> tuple[HostArray, HostArray]:
    """From moves between groups of bins to moves between their bins, each group giving and taking in order.

    `groups` is (2, moves), and group g has the bins from first[g] up to first[g + 1].
    """
    left = a.copy()
    room = b.copy()
    row_of = first_rows.copy()
    column_of = first_columns.copy()
    bins = np.empty((2, len(masses) + len(a) + len(b)), np.int64)
    shares = np.empty(bins.shape[1])
    count = 0
    for move in range(len(masses)):
        giver = groups[0, move]
        taker = groups[1, move]
        rest = masses[move]
        while rest > 0 and row_of[giver] < first_rows[giver + 1] and column_of[taker] < first_columns[taker + 1]:
            i = row_of[giver]
            j = column_of[taker]
            share = min(rest, left[i], room[j])
            bins[0, count] = i
            bins[1, count] = j
            shares[count] = share
            count += 1
            rest -= share
            left[i] -= share
            room[j] -= share
            row_of[giver] += left[i] == 0
            column_of[taker] += room[j] == 0
    return bins[:, :count], shares[:count]
