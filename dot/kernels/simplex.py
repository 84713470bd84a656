"""The network simplex method on a dense block of costs.

Rows are nodes 0 to n - 1 and columns follow. The basis is a strongly feasible spanning tree
(Cunningham, 1976), which rules out cycling. It is held in preorder, so that a subtree is a slice.
`flow[x]` is the mass on the arc between node x and its parent. `price` holds f for rows and -g
for columns, so a subtree's prices all shift alike.
"""

import math

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.jit import inlined, kernel, reduction
from dot.kernels.points import gibbs_rows

PARENT, SIZE, PLACE, ORDER, SPARE = range(5)  # the rows of `tree`

_ROWS_PER_PIVOT = 3
_WARM_PASSES = 10
_WARM_SHARPNESS = 8  # the warm start's regularisation is the mean excess cost over this
COST_ROUNDING = 2e-14  # added to a plan's cost, so that rounding cannot take it below the optimum
STRAY_MASS = 1e-13  # up to this much on forbidden moves is rounding of the masses


@inlined
def _lowest(cost: HostArray, row: int, price: HostArray) -> float:
    """min over j of cost[row, j] - g[j]."""
    n, k = cost.shape
    lanes = simd.lanes(cost)
    whole = k - k % lanes
    low = simd.load_first(cost, row * k + whole, k - whole, np.inf)
    low = low + simd.load_first(price, n + whole, k - whole, 0)
    for j in range(0, whole, lanes):
        low = simd.minimum(simd.load(cost, row * k + j) + simd.load(price, n + j), low)
    return float(-simd.largest(0 - low))


@inlined
def _column_of(cost: HostArray, row: int, price: HostArray, low: float) -> int:
    n, k = cost.shape
    j = 0
    lanes = simd.lanes(cost)
    while j + lanes < k and not simd.any_reaches(low, simd.load(cost, row * k + j) + simd.load(price, n + j)):
        j += lanes
    while j < k - 1 and cost[row, j] + price[n + j] > low:
        j += 1
    return j


@inlined
def _reprice(cost: HostArray, tree: HostArray, price: HostArray) -> None:
    """Prices afresh from the tree, which clears the rounding of earlier updates."""
    n = len(cost)
    price[tree[ORDER, 0]] = 0
    for place in range(1, len(price)):
        node = tree[ORDER, place]
        parent = tree[PARENT, node]
        price[node] = price[parent] + (cost[node, parent - n] if node < n else -cost[parent, node - n])


@reduction
def _warm_prices(cost: HostArray, a: HostArray, b: HostArray, price: HostArray) -> None:
    """Column prices from a few blurry Sinkhorn passes, which saves about half of the pivots."""
    n, k = cost.shape
    means = np.zeros(k)
    weights = np.empty_like(cost)
    tops = np.empty(n)
    for i in range(n):
        for j in range(k):
            means[j] += a[i] * cost[i, j]
    reg = size = 0.0
    for j in range(k):
        price[n + j] = -means[j]
        size = max(size, abs(means[j]))
    for i in range(n):
        reg -= a[i] * _lowest(cost, i, price) / _WARM_SHARPNESS
    if not reg > 1e-9 * size:
        return
    for j in range(k):
        means[j] /= reg
    gibbs_rows(cost, means, reg, 200.0, 0.0, weights, tops)
    scaling = b.copy()
    sums = np.empty(k)
    for _ in range(_WARM_PASSES):
        sums[:] = 1e-60
        for i in range(n):
            total = 1e-60
            for j in range(k):
                total += weights[i, j] * scaling[j]
            total = a[i] / total
            for j in range(k):
                sums[j] += weights[i, j] * total
        for j in range(k):
            scaling[j] = min(max(b[j] / sums[j], 1e-60), 1e60)
    for j in range(k):
        price[n + j] -= reg * (np.log(scaling[j]) - np.log(b[j]))


@kernel
def price_forbidden(cost: HostArray) -> float:
    """Replace +inf by a cost that exceeds any detour, and return it; inf if nothing is forbidden."""
    low = np.inf
    high = -np.inf
    allowed = 0
    for value in cost.flat:
        if value < np.inf:
            low = min(low, value)
            high = max(high, value)
            allowed = allowed + 1
    if allowed == cost.size:
        return np.inf
    penalty = high + (max(high - low, abs(high)) or 1.0) * sum(cost.shape) if allowed else 1.0
    for place in np.ndindex(cost.shape):
        cost[place] = min(cost[place], penalty)
    return penalty


@kernel
def first_tree(cost: HostArray, a: HostArray, b: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """Fill each row from the open columns that are cheapest at the warm prices."""
    n, k = cost.shape
    tree = np.zeros((5, n + k), np.uint32)
    flow = np.zeros(n + k)
    price = np.zeros(n + k)
    _warm_prices(cost, a, b, price)
    parent = tree[PARENT]
    size = tree[SIZE]
    place = tree[PLACE]
    closed = tree[SPARE]
    stride = int(0.618 * n) + 1  # neighbouring rows in turn would push each other far out
    while math.gcd(stride, n) > 1:
        stride += 1
    room = b.copy()
    count = 0
    open_columns = k
    for turn in range(1, n + 1):
        i = turn * stride % n
        left = a[i]
        while True:
            j = _column_of(cost, i, price, _lowest(cost, i, price))
            if open_columns == 1 or (left < room[j] and turn < n):
                break
            # A tie closes the column, so that only rows hang on empty arcs.
            parent[n + j] = i
            flow[n + j] = room[j]
            price[n + j] = np.inf
            closed[count] = n + j
            left = max(left - room[j], 0.0)
            count = count + 1
            open_columns = open_columns - 1
        parent[i] = n + j
        flow[i] = left
        closed[count] = i
        room[j] -= left
        count += 1
    root = parent[0]
    parent[root] = root
    size[:] = 1
    for turn in range(count):  # children close before their parents
        node = closed[turn]
        place[node] = size[parent[node]]
        size[parent[node]] += size[node]
    tree[ORDER, 0] = root
    for turn in range(count - 1, -1, -1):
        node = closed[turn]
        place[node] += place[parent[node]]
        tree[ORDER, place[node]] = node
    _reprice(cost, tree, price)
    return tree, flow, price


@inlined
def _pivot(tree: HostArray, flow: HostArray, price: HostArray, n: int, row: int, column: int, saving: float) -> float:
    """Bring the arc from `row` to `column` into the tree, and return the mass that it takes."""
    step = np.inf
    leaving = np.uint32(0)
    on_row_side = True
    join = np.uint32(row)
    goal = np.int64(tree[PLACE, column])
    while not 0 <= goal - tree[PLACE, join] < tree[SIZE, join]:
        if join < n and flow[join] < step:
            step = flow[join]
            leaving = join
        join = tree[PARENT, join]
    node = np.uint32(column)
    while node != join:
        if node >= n and flow[node] <= step:
            step = flow[node]
            leaving = node
            on_row_side = False
        node = tree[PARENT, node]

    inner, outer = (np.uint32(row), np.uint32(column)) if on_row_side else (np.uint32(column), np.uint32(row))
    moved = np.int64(tree[SIZE, leaving])
    old = np.int64(tree[PLACE, leaving])
    node = outer
    change = -step
    while node != join:
        flow[node] += change
        tree[SIZE, node] += moved
        node = tree[PARENT, node]
        change = -change

    # Turn the path from `inner` to `leaving` upside down, and list the subtree in its new order.
    node = inner
    above = outer
    mass = step
    change = -step
    listed = 0
    low = np.int64(tree[PLACE, inner])
    high = low
    while above != leaving:
        start = np.int64(tree[PLACE, node])
        below = listed
        stop = start + tree[SIZE, node]
        for place in range(start, low):
            tree[SPARE, np.uintp(listed + place - start)] = tree[ORDER, np.uintp(place)]
        listed += int(low - start)
        for place in range(high, stop):
            tree[SPARE, np.uintp(listed + place - high)] = tree[ORDER, np.uintp(place)]
        listed += int(stop - high)
        low = start
        high = stop
        following = tree[PARENT, node]
        next_mass = flow[node] + change
        tree[PARENT, node] = above
        flow[node] = mass
        tree[SIZE, node] = moved - below
        node, above, mass, change = following, node, next_mass, -change
    while node != join:
        flow[node] += change
        tree[SIZE, node] -= moved
        node = tree[PARENT, node]
        change = -change

    new = np.int64(tree[PLACE, outer]) + 1
    if new <= old:
        for place in range(old - 1, new - 1, -1):
            node = tree[ORDER, np.uintp(place)]
            tree[ORDER, np.uintp(place + moved)] = node
            tree[PLACE, node] = place + moved
    else:
        new -= moved
        for place in range(old, new):
            node = tree[ORDER, np.uintp(place + moved)]
            tree[ORDER, np.uintp(place)] = node
            tree[PLACE, node] = place
    shift = -saving if on_row_side else saving
    for place in range(moved):
        node = tree[SPARE, np.uintp(place)]
        tree[ORDER, np.uintp(new + place)] = node
        tree[PLACE, node] = new + place
        price[node] += shift
    return step


@kernel
def improve(cost: HostArray, a: HostArray, tree: HostArray, flow: HostArray, price: HostArray) -> float:
    """One pass over the costs, with a pivot every few rows. Returns an estimate of the gap, 0 at the optimum."""
    n = len(cost)
    gap = 0.0
    groups = -(-n // _ROWS_PER_PIVOT)
    for group in range(groups):
        saving = 0.0
        row = np.int64(-1)  # as a literal, it would compile the pivot twice
        row_low = 0.0
        for i in range(group, n, groups):
            low = _lowest(cost, i, price)
            gain = price[i] - low
            if gain > 0:
                gap += a[i] * gain
                if gain > saving:
                    saving = gain
                    row = np.int64(i)
                    row_low = low
        if row >= 0:
            column = n + _column_of(cost, int(row), price, row_low)
            _pivot(tree, flow, price, n, int(row), column, saving)
    _reprice(cost, tree, price)
    return gap


@kernel
def reprice(cost: HostArray, tree: HostArray, price: HostArray) -> None:
    """For a tree that was found under other costs. It stays feasible, so it is a warm start."""
    _reprice(cost, tree, price)


@kernel
def bounds(
    cost: HostArray, a: HostArray, b: HostArray, tree: HostArray, flow: HostArray, price: HostArray, penalty: float
) -> tuple[float, float, float, float]:
    """The cost of the tree's plan, a lower bound, their rounding, and the mass on forbidden moves."""
    n = len(cost)
    upper = lower = size = spent = stray = 0.0
    for node in range(len(price)):
        parent = tree[PARENT, node]
        if parent == node:
            continue
        move = cost[node, parent - n] if node < n else cost[parent, node - n]
        if move < penalty:
            upper += flow[node] * move
            spent += flow[node] * abs(move)
        else:
            stray += flow[node]
        term = a[node] * _lowest(cost, node, price) if node < n else -b[node - n] * price[node]
        lower += term
        size += abs(term)
    noise = size * 1e-15 * np.sqrt(len(price))
    return upper + spent * COST_ROUNDING, lower - noise, noise, stray


@kernel
def optimise(
    cost: HostArray, a: HostArray, tree: HostArray, flow: HostArray, price: HostArray, upper: float, noise: float
) -> None:
    """Passes until the optimum. `upper` and `noise` are those of the first tree."""
    for _ in range(100 * len(price)):
        if is_optimal(improve(cost, a, tree, flow, price), upper, noise):
            return


@kernel
def is_optimal(estimate: float, upper: float, noise: float) -> bool:
    """Whether a pass found nothing but rounding to gain. Stopping sooner saves next to no time."""
    return estimate <= 8 * noise + 1e-13 * abs(upper)
