// The pass over two point sets of few dimensions, which skips the inputs that cannot matter. The caller defines AXES.
//
// Points are sorted along a balanced k-d tree. A tile is 32 of them, and a group 32 tiles. A warp has one tile of
// outputs. It begins with the input tile that looks best, and passes over a group or a tile if its highest value, at
// the nearest corner of its box, would add nothing to any lane.

#include "formulas.cu"
#include "reductions.cu"

#define STEP 8  // inputs that are added together

// A point with its value. That of a tile or a group is its member with the highest value.
struct __align__(16) Input { REAL place[AXES], value; };
struct Box { REAL low[AXES], high[AXES]; };

__device__ inline REAL cost_between(const REAL* here, const REAL* there) {
    Move<REAL> move;
    for (int axis = 0; axis < AXES; ++axis) move.add(here[axis] - there[axis]);
    return move.cost();
}

// No move between the two boxes costs less.
__device__ inline REAL cost_between(const Box& one, const Box& other) {
    Move<REAL> move;
    for (int axis = 0; axis < AXES; ++axis)
        move.add(fmax(fmax(one.low[axis] - other.high[axis], other.low[axis] - one.high[axis]), (REAL)0));
    return move.cost();
}

// The lane that has the highest value.
__device__ inline int best_lane(REAL value) { return __ffs(__ballot_sync(ALL_LANES, value == over_warp(value, Max()))) - 1; }

// A block takes one group of one row. `inputs` gets all points of a row, then its tiles, then its groups.
extern "C" __global__ void __launch_bounds__(WARP * WARP) pack(
    const REAL* __restrict__ y, const Index* __restrict__ order, const double* __restrict__ values, Index count,
    Index groups, Input* __restrict__ inputs)
{
    __shared__ Input tiles[WARP];
    const Index row = blockIdx.x / groups, group = blockIdx.x % groups, j = group * WARP * WARP + threadIdx.x;
    inputs += row * groups * (WARP * WARP + WARP + 1);
    Input own;
    for (int axis = 0; axis < AXES; ++axis) own.place[axis] = y[axis * groups * WARP * WARP + j];
    own.value = (REAL)fmax(j < count ? values[row * count + order[j]] * UNIT : NOTHING, NOTHING);
    inputs[j] = own;
    if (lane_number() == best_lane(own.value)) inputs[groups * WARP * WARP + j / WARP] = tiles[threadIdx.x / WARP] = own;
    __syncthreads();
    if (threadIdx.x < WARP && lane_number() == best_lane(tiles[threadIdx.x].value))
        inputs[groups * (WARP * WARP + WARP) + group] = tiles[threadIdx.x];
}

extern "C" __global__ void __launch_bounds__(THREADS) sweep_near(
    const REAL* __restrict__ x, Index x_step, const Box* __restrict__ output_boxes, const Input* __restrict__ inputs,
    const Box* __restrict__ tile_boxes, Index rows, Index size, Index group_count, double inverse_reg, double all_slack,
    Index splits, Reduction* __restrict__ parts)
{
    const Index warp = thread_number() / WARP, output_tiles = (size + WARP - 1) / WARP;
    const Index split = warp % splits, row = warp / splits % rows, output_tile = warp / splits / rows;
    if (output_tile >= output_tiles) return;
    const int lane = lane_number(), groups = (int)group_count;
    const Index i = output_tile * WARP + lane;
    const REAL sharpness = (REAL)(inverse_reg * UNIT), slack = (REAL)all_slack;
    inputs += row * groups * (WARP * WARP + WARP + 1);
    const Input *tiles = inputs + groups * WARP * WARP, *best_of_groups = tiles + groups * WARP;
    const Box *group_boxes = tile_boxes + groups * WARP, all_lanes = output_boxes[output_tile];
    Box own;
    REAL centre[AXES];
    for (int axis = 0; axis < AXES; ++axis) {
        own.low[axis] = own.high[axis] = x[axis * x_step + i];
        centre[axis] = (all_lanes.low[axis] + all_lanes.high[axis]) / 2;
    }
    const auto level_of = [&](const Input& input, const REAL* from) {
        return fmax(input.value - cost_between(from, input.place) * sharpness, (REAL)NOTHING);
    };

    int first_group = 0;
    REAL known = NOTHING;
    for (int group = lane; group < groups; group += WARP)
        if (const REAL level = level_of(best_of_groups[group], centre); level > known) known = level, first_group = group;
    first_group = __shfl_sync(ALL_LANES, first_group, best_lane(known));
    const int first_tile = best_lane(level_of(tiles[first_group * WARP + lane], centre));
    known = NOTHING;
    for (int j = 0; j < WARP; ++j) known = fmax(known, level_of(inputs[(first_group * WARP + first_tile) * WARP + j], own.low));

    Reduction reduction;
    const auto floor = [&] { return fmax(known - slack, reduction.floor(slack)); };
    const auto reaches = [&](REAL value, const Box& from, const Box& to, REAL lowest) {
        // The margin is for the rounding of both levels, so that the best input is never passed over.
        const REAL spent = cost_between(from, to) * sharpness * (1 - (REAL)(sizeof(REAL) == 4 ? 1e-5 : 1e-14));
        return value > NOTHING && value - spent >= lowest;
    };
    // Calls visit(number) for those of the 32 from `first` on that can matter, beginning with the one at `start`.
    const auto among = [&](const Input* members, const Box* boxes, int first, int start, bool is_asked, auto visit) {
        const REAL lowest = over_warp(floor(), Min());
        const int mine = first + (start + lane) % WARP;
        unsigned waiting = __ballot_sync(ALL_LANES, is_asked && reaches(members[mine].value, all_lanes, boxes[mine], lowest));
        for (; waiting; waiting &= waiting - 1) {
            const int number = first + (start + __ffs(waiting) - 1) % WARP;
            if (__any_sync(ALL_LANES, reaches(members[number].value, own, boxes[number], floor()))) visit(number);
        }
    };
    const auto add_tile = [&](int tile) {
        for (int first = tile * WARP; first < (tile + 1) * WARP; first += STEP) {
            REAL costs[STEP], levels[STEP];
#pragma unroll
            for (int t = 0; t < STEP; ++t) {
                const Input input = inputs[first + t];
                costs[t] = cost_between(own.low, input.place);
                levels[t] = input.value - costs[t] * sharpness;
            }
            reduction.add(levels, costs, first, slack);
        }
    };
    const int runs = (groups + WARP - 1) / WARP;
    for (int turn = 0; turn < runs; ++turn) {
        const int first = (first_group / WARP + turn) % runs * WARP;
        among(best_of_groups, group_boxes, first, first_group, first + (first_group + lane) % WARP < groups, [&](int group) {
            among(tiles, tile_boxes, group * WARP, first_tile, (group * WARP + (first_tile + lane) % WARP) % (int)splits == split, add_tile);
        });
    }
    if (i < size) parts[(split * rows + row) * size + i] = reduction;
}
