// The network simplex for many small pairs. One warp solves one pair, with its tree in shared memory.
//
// The tree is known by a tour that starts at its root and passes each arc twice (Tarjan and Vishkin, 1985). An arc has
// the two times at which it is passed, and a node one time at which the tour stands on it. The path between two nodes
// is then the arcs that are passed just once between their times, and a pivot only shifts a few runs of times. So
// every lane does the same to its own arcs and nodes, and none follows a pointer.
//
// As in simplex.py, rows are the nodes 0 to n - 1, `prices` holds f for rows and -g for columns, and the tree is
// strongly feasible (Cunningham, 1976). Most pivots are chosen in single precision, and the last in double.

#include "small_pairs.cu"

#define ROWS 8          // that are priced together
#define WARM_PASSES 10  // of Sinkhorn's method, from whose prices the first tree is made
#define WARM_SHARPNESS 23.0f  // their regularisation is the mean excess cost over this, in binary logarithms
#define INDEX_BITS 11   // a key for `warp_minimum` ends in the index of a bin
#define INDEX_MASK ((1u << INDEX_BITS) - 1)
#define NO_KEY 0xffffffffu
#define OPEN 0xffffffffu

struct Times { unsigned short forward, backward; };  // from the row to the column, and back

// An unsigned number that is ordered as `value` is, but for its last bits, which are `index`.
__device__ inline unsigned key_of(float value, int index) {
    const unsigned bits = __float_as_uint(value), ordered = bits >> 31 ? ~bits : bits | 0x80000000u;
    return min(ordered, NO_KEY - INDEX_MASK - 1) & ~INDEX_MASK | index;
}

template <typename T> struct Place { T along[HELD_AXES]; };

struct Simplex {
    Measure x, y;
    int n, nodes, lane;
    double scale;  // brings costs to about one, for single precision
    // In shared memory. A slot has one arc; that of the root's is never used.
    double* flows;
    Times* times;
    unsigned short* visits;
    void* price_space;
    Place<float>* places;  // these lie behind the prices in single precision, and give way to those in double
    // In the scratch space.
    double* sums;
    ushort2* ends;
    double* costs;

    template <typename T> __device__ T* prices() const { return (T*)price_space; }
    __device__ double mass(int node) const { return node < n ? x.masses[node] : y.masses[node - n]; }

    template <typename T> __device__ Place<T> place(int node) const {
        Place<T> found;
        for (int axis = 0; axis < AXES; ++axis) {
            if (sizeof(T) == 4) found.along[axis] = places[node].along[axis];
            else found.along[axis] = node < n ? x.coordinate(node, axis) : y.coordinate(node - n, axis);
        }
        return found;
    }

    // In double precision the true cost, and in single precision that times `scale`.
    template <typename T> __device__ T cost(int row, int column, const Place<T>& from, const Place<T>& to) const {
        if (!AXES) return (T)(costs[row * y.size + column - n] * (sizeof(T) == 4 ? scale : 1));
        Move<T> move;
        for (int axis = 0; axis < AXES; ++axis) move.add(from.along[axis] - to.along[axis]);
        return move.cost();
    }

    template <typename T> __device__ T cost(int row, int column) const {
        return cost<T>(row, column, place<T>(row), place<T>(column));
    }

    __device__ void load_places() const {
        const double shrink = POWER == 2 ? sqrt(scale) : scale;
        for (int node = lane; node < nodes; node += WARP) {
            const Place<double> exact = place<double>(node);
            for (int axis = 0; axis < AXES; ++axis)
                places[node].along[axis] = (float)((exact.along[axis] - x.coordinate(0, axis)) * shrink);
        }
        __syncwarp();
    }

    // Calls visit(other, cost) for the arcs from a node to all those of the other side.
    template <bool IS_ROW, typename Visit> __device__ void along_arcs(int node, Visit visit) const {
        const Place<float> here = place<float>(node);
#pragma unroll 4
        for (int other = IS_ROW ? n : 0; other < (IS_ROW ? nodes : n); ++other) {
            const Place<float> there = place<float>(other);
            visit(other, IS_ROW ? cost(node, other, here, there) : cost(other, node, there, here));
        }
    }

    // Half a pass of Sinkhorn's method. Potentials are binary logarithms, and the old one keeps the sum in range.
    template <bool IS_ROW> __device__ void fit(float sharpness, float relaxation) const {
        float* potentials = prices<float>();
        for (int node = (IS_ROW ? 0 : n) + lane; node < (IS_ROW ? n : nodes); node += WARP) {
            const float own = potentials[node];
            float total = 1e-30f;
            along_arcs<IS_ROW>(node, [&](int other, float move) {
                total += power_of_two(own + potentials[other] - move * sharpness);
            });
            const float step = binary_log(fmaxf((float)mass(node), 1e-30f)) - binary_log(fminf(total, 1e30f));
            potentials[node] = own + step + copysignf(fminf(fabsf(step), 1) * relaxation, step);
        }
        __syncwarp();
    }

    // Prices from a few blurry passes, which save more than half of the pivots.
    __device__ void warm_prices() const {
        float* price = prices<float>();
        for (int column = n + lane; column < nodes; column += WARP) {
            float mean = 0;
            along_arcs<false>(column, [&](int, float move) { mean += move; });
            price[column] = mean / n;
        }
        __syncwarp();
        float excess = 0, size = 0;
        for (int row = lane; row < n; row += WARP) {
            float low = 3e38f;
            along_arcs<true>(row, [&](int column, float move) { low = fminf(low, move - price[column]); });
            price[row] = low;
            excess -= low * (float)mass(row);
        }
        for (int column = n + lane; column < nodes; column += WARP) size = fmaxf(size, fabsf(price[column]));
        excess = over_warp(excess, Add()), size = over_warp(size, Max());
        const bool is_flat = !(excess > 1e-5f * size && excess > 1e-30f);
        const float sharpness = is_flat ? 1 : WARM_SHARPNESS / excess;
        __syncwarp();
        for (int node = lane; node < nodes; node += WARP) price[node] *= sharpness;
        __syncwarp();
        for (int pass = 0; pass < WARM_PASSES && !is_flat; ++pass) {
            fit<true>(sharpness, pass ? 0.6f : 0);
            fit<false>(sharpness, pass ? 0.6f : 0);
        }
        for (int node = lane; node < nodes; node += WARP) {
            const float level = price[node] - (is_flat ? 0 : binary_log(fmaxf((float)mass(node), 1e-30f)));
            price[node] = (node < n ? level : -level) / sharpness;
        }
        __syncwarp();
    }

    // Hangs a node whose own subtree is complete from its parent. Until `number_the_tour`, its word in `times` has
    // that parent and where it is entered within the parent's tour, and `visits` has the length of each node's tour.
    __device__ void hang(int node, int parent) const {
        ((unsigned*)times)[node] = parent << 16 | visits[parent];
        visits[parent] += visits[node] + 2;
    }

    // Fills each row from the open columns that are cheapest at the warm prices. Returns the root.
    __device__ int fill_rows() const {
        const float* price = prices<float>();
        const unsigned* links = (const unsigned*)times;
        for (int node = lane; node < nodes; node += WARP)
            flows[node] = mass(node), visits[node] = 0, ((unsigned*)times)[node] = OPEN;
        int stride = (int)(0.618f * n) + 1;  // neighbouring rows in turn would push each other far out
        for (;; ++stride) {
            int a = stride, b = n;
            while (b) { const int rest = a % b; a = b, b = rest; }
            if (a == 1) break;
        }
        int open_columns = y.size, column = n;
        for (int turn = 1; turn <= n; ++turn) {
            const int row = turn * stride % n;
            const Place<float> here = place<float>(row);
            for (bool is_full = false; !is_full;) {
                __syncwarp();
                unsigned key = NO_KEY;
                for (int other = n + lane; other < nodes; other += WARP) {
                    const float reduced = cost(row, other, here, place<float>(other)) - price[row] + price[other];
                    if (links[other] == OPEN) key = min(key, key_of(reduced, other - n));
                }
                column = n + (warp_minimum(key) & INDEX_MASK);
                const double left = flows[row], room = flows[column];
                // A tie closes the column, so that only rows hang on empty arcs.
                is_full = open_columns == 1 || (left < room && turn < n);
                open_columns -= !is_full;
                __syncwarp();
                if (lane) continue;
                if (is_full) flows[column] = room - left, hang(row, column);
                else flows[row] = fmax(left - room, 0.0), hang(column, row);
            }
        }
        __syncwarp();
        return column;
    }

    __device__ void number_the_tour(int root) const {
        const unsigned* links = (const unsigned*)times;
        int* arrivals = prices<int>();
        for (int node = lane; node < nodes; node += WARP) {
            int arrival = 0;
            for (int above = node; above != root; above = links[above] >> 16) arrival += (links[above] & 0xffff) + 1;
            arrivals[node] = arrival;
        }
        __syncwarp();
        for (int node = lane; node < nodes; node += WARP) {
            const int parent = links[node] >> 16;
            const unsigned short down = arrivals[node] - 1, up = arrivals[node] + visits[node];
            ends[node] = make_ushort2(min(node, parent), max(node, parent));
            times[node] = node == root ? Times{0, 0} : node < n ? Times{up, down} : Times{down, up};
            visits[node] = arrivals[node];
        }
        __syncwarp();
    }

    // Prices afresh from the tree, as running sums along the tour. Returns the size of the largest.
    template <typename T> __device__ T reprice() const {
        for (int slot = lane; slot < nodes; slot += WARP) {
            const Times passed = times[slot];
            if (passed.forward == passed.backward) continue;
            const double move = cost<T>(ends[slot].x, ends[slot].y);
            sums[passed.forward + 1] = -move, sums[passed.backward + 1] = move;
        }
        __syncwarp();
        double before = 0;
        for (int first = 0; first < 2 * nodes - 1; first += WARP) {
            const int time = first + lane;
            double sum = time && time < 2 * nodes - 1 ? sums[time] : 0;
            for (int step = 1; step < WARP; step *= 2) {
                const double earlier = __shfl_up_sync(ALL_LANES, sum, step);
                if (lane >= step) sum += earlier;
            }
            if (time < 2 * nodes - 1) sums[time] = before + sum;
            before += __shfl_sync(ALL_LANES, sum, WARP - 1);
        }
        __syncwarp();
        T size = 0;
        for (int node = lane; node < nodes; node += WARP) size = fmax(size, fabs(prices<T>()[node] = (T)sums[visits[node]]));
        __syncwarp();
        return over_warp(size, Max());
    }

    // Brings the arc from `row` to `column` into the tree.
    template <typename T> __device__ void pivot(int row, int column, T reduced) const {
        const int at_row = visits[row], at_column = visits[column];
        // Mass goes on from the column up to where the paths join, and down to the row. Of the arcs that it passes
        // backwards, the one with the least flow leaves; of several, the last on the way round from the join.
        unsigned long long least_flow = ~0ULL;
        unsigned rank = NO_KEY;
        for (int slot = lane; slot < nodes; slot += WARP) {
            const int forward = times[slot].forward, backward = times[slot].backward;
            const bool over_row = (forward < at_row) != (backward < at_row);
            const bool over_column = (forward < at_column) != (backward < at_column);
            if (over_row == over_column || over_column != (forward < backward)) continue;
            const unsigned long long flow = __double_as_longlong(flows[slot]);
            const unsigned own = (over_column ? forward : 0x7fff - backward) << 16 | slot;
            if (flow < least_flow || (flow == least_flow && own < rank)) least_flow = flow, rank = own;
        }
        const unsigned high = warp_minimum(least_flow >> 32);
        const unsigned low = warp_minimum(least_flow >> 32 == high ? (unsigned)least_flow : NO_KEY);
        const unsigned long long bits = (unsigned long long)high << 32 | low;
        const int leaving = warp_minimum(least_flow == bits ? rank : NO_KEY) & 0xffff;
        const double sent = __longlong_as_double(bits);

        // The tour below that arc is turned to begin at the new arc's inner end, and is put in at its outer end.
        const Times old = times[leaving];
        const bool moves_row = old.backward < old.forward;
        const int down = min((int)old.forward, (int)old.backward), up = max((int)old.forward, (int)old.backward);
        const int inner = moves_row ? at_row : at_column, outer = moves_row ? at_column : at_row;
        const int length = up - down + 1;
        const bool goes_back = outer <= down;
        const int start = goes_back ? outer : outer - length;
        const int first_passed = goes_back ? outer : up + 1;
        const unsigned passed = goes_back ? down + 1 - outer : outer - up - 1;
        const int from_inner = start + 1 - inner, to_inner = start + up - inner - down;
        const int shift = goes_back ? length : -length;
        const auto is_below = [&](int time) { return (unsigned)(time - down - 1) < (unsigned)(up - down); };
        const auto moved = [&](int time) {
            const int outside = (unsigned)(time - first_passed) < passed ? shift : 0;
            return (unsigned short)(time + (is_below(time) ? (time >= inner ? from_inner : to_inner) : outside));
        };
        const T change = moves_row ? reduced : -reduced;
        __syncwarp();
        for (int slot = lane; slot < nodes; slot += WARP) {
            const int forward = times[slot].forward, backward = times[slot].backward, visit = visits[slot];
            const bool over_row = (forward < at_row) != (backward < at_row);
            const bool over_column = (forward < at_column) != (backward < at_column);
            if (over_row != over_column) flows[slot] += over_column == (forward < backward) ? -sent : sent;
            times[slot] = Times{moved(forward), moved(backward)};
            visits[slot] = moved(visit);
            if (is_below(visit)) prices<T>()[slot] += change;
        }
        if (lane == leaving % WARP) {
            const unsigned short enters = start, leaves = start + length - 1;
            times[leaving] = moves_row ? Times{leaves, enters} : Times{enters, leaves};
            flows[leaving] = sent;
            ends[leaving] = make_ushort2(row, column);
        }
        __syncwarp();
    }

    // Pivots until no arc saves more than `tolerance`, or a limit is reached. Returns the number of pivots.
    template <typename T> __device__ int improve(T tolerance, int most_pivots, Index& groups_left) const {
        const T* price = prices<T>();
        const int groups = (n + ROWS - 1) / ROWS;
        const T unit = sizeof(T) == 4 ? 1 : (T)scale;
        int pivots = 0;
        for (int group = 0, clean = 0; clean < groups && pivots < most_pivots && groups_left > 0; --groups_left) {
            Place<T> from[ROWS];
            T own[ROWS], best = -tolerance;
#pragma unroll
            for (int r = 0; r < ROWS; ++r) {
                const int row = min(group + r * groups, n - 1);
                from[r] = place<T>(row), own[r] = price[row];
            }
            int column = -1;
            for (int other = n + lane; other < nodes; other += WARP) {
                const Place<T> to = place<T>(other);
                T low = cost(group, other, from[0], to) - own[0];
#pragma unroll
                for (int r = 1; r < ROWS; ++r) low = fmin(low, cost(min(group + r * groups, n - 1), other, from[r], to) - own[r]);
                if (low + price[other] < best) best = low + price[other], column = other;
            }
            const unsigned key = warp_minimum(column < 0 ? NO_KEY : key_of((float)(best * unit), column - n));
            clean = key == NO_KEY ? clean + 1 : 0;
            if (key != NO_KEY) {
                column = n + (key & INDEX_MASK);
                const int row = min(group + lane % ROWS * groups, n - 1);
                const T reduced = cost<T>(row, column) - price[row] + price[column];
                const int winner = warp_minimum(key_of((float)(reduced * unit), lane)) & INDEX_MASK;
                pivot(__shfl_sync(ALL_LANES, row, winner), column, __shfl_sync(ALL_LANES, reduced, winner));
                ++pivots;
            }
            group = group + 1 < groups ? group + 1 : 0;
        }
        return pivots;
    }

    // As `bounds` in simplex.py. The lower bound takes its own c-transform, so it holds wherever the pivots stopped.
    __device__ void report(double penalty, double cost_rounding, double* out) const {
        const double* price = prices<double>();
        double upper = 0, lower = 0, size = 0, stray = 0;
        for (int node = lane; node < nodes; node += WARP) {
            if (times[node].forward != times[node].backward) {
                const double move = cost<double>(ends[node].x, ends[node].y);
                if (move < penalty) upper += flows[node] * (move + cost_rounding * fabs(move));
                else stray += flows[node];
            }
            double level = -price[node];
            if (node < n) {
                const Place<double> here = place<double>(node);
                level = -NOTHING;
                for (int column = n; column < nodes; ++column)
                    level = fmin(level, cost(node, column, here, place<double>(column)) + price[column]);
            }
            lower += level * mass(node), size += fabs(level) * mass(node);
        }
        upper = over_warp(upper, Add()), lower = over_warp(lower, Add()), stray = over_warp(stray, Add());
        const double noise = over_warp(size, Add()) * 1e-15 * sqrt((double)nodes);
        if (lane == 0) out[0] = upper, out[1] = lower - noise, out[2] = noise, out[3] = stray;
    }

    // The arcs and the prices, as `vertices` in pair_loop.py.
    __device__ void write_vertex(double* vertex) const {
        for (int node = lane; node < nodes; node += WARP) {
            double* own = vertex + 4 * node;
            own[3] = prices<double>()[node];
            if (times[node].forward != times[node].backward) own[0] = ends[node].x, own[1] = ends[node].y - n, own[2] = flows[node];
        }
    }
};

// `out` is (count, 6), as that of `solve_pairs` in pair_loop.py. Forbidden moves cost `penalty`.
// `vertices` is (count, width, 4), or null.
extern "C" __global__ void __launch_bounds__(WARP, AXES ? 24 : 16) solve_exactly(
    Batch batch, double scale, double penalty, double cost_rounding, Index most_passes, double* out,
    double* vertices, Index width)
{
    extern __shared__ double shared[];
    const int capacity = (int)batch.capacity, price_words = max(2, AXES + 1);
    float* price_space = (float*)(shared + capacity);
    Times* times = (Times*)(price_space + price_words * capacity);
    double* scratch = batch.scratch + blockIdx.x * batch.scratch_size;
    for (;;) {
        const int number = __shfl_sync(ALL_LANES, threadIdx.x ? 0 : atomicAdd(batch.taken, 1), 0);
        if (number >= batch.count) return;
        const Measure x(batch.left, batch.pairs[2 * number]), y(batch.right, batch.pairs[2 * number + 1]);
        const Simplex simplex = {
            x, y, x.size, x.size + y.size, (int)threadIdx.x, scale,
            shared, times, (unsigned short*)(times + capacity), price_space, (Place<float>*)(price_space + capacity),
            scratch, (ushort2*)(scratch + 2 * capacity), scratch + 3 * capacity,
        };
        __syncwarp();
        if (!AXES) for_all_costs(batch, x, y, [&](int i, int j, double cost) { simplex.costs[i * y.size + j] = fmin(cost, penalty); });
        simplex.load_places();
        simplex.warm_prices();
        simplex.number_the_tour(simplex.fill_rows());

        const int groups = (x.size + ROWS - 1) / ROWS;
        Index groups_left = most_passes * groups;
        if (AXES) simplex.improve(2e-6f * simplex.reprice<float>(), 12 * simplex.nodes, groups_left);
        bool is_optimal = false;
        for (int round = 0; round < 48 && groups_left > 0 && !is_optimal; ++round)
            is_optimal = !simplex.improve(1e-14 * simplex.reprice<double>(), 2 * simplex.nodes, groups_left) && groups_left > 0;
        if (!is_optimal) simplex.reprice<double>();
        simplex.report(penalty, cost_rounding, out + 6 * number);
        if (vertices) simplex.write_vertex(vertices + 4 * width * number);
        if (threadIdx.x == 0) out[6 * number + 4] = most_passes - groups_left / groups, out[6 * number + 5] = is_optimal;
    }
}
