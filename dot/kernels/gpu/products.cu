// The pass over two point sets of many dimensions, under the squared distance or the distance. The products of the
// points are taken on the tensor cores, and are reduced in the registers that they arrive in.
//
// The caller defines STEPS, the 16-byte pieces of a point over four, and TILES, a warp's outputs over 16. With a REAL
// of float the coordinates are halves, scaled so that a product is a level but for both squared lengths. With PIECES
// of 3 each is the sum of two halves, and the product has the three terms that count.

#include "reductions.cu"

#define IS_ROUGH (sizeof(REAL) == 4)
#define COLUMNS 4  // tiles of 8 inputs between two reductions
#define IS_HELD (TILES * STEPS <= 12)  // a warp's outputs stay in its registers

template <bool> struct Parts { typedef uint2 Part; };
template <> struct Parts<false> { typedef double Part; };
struct __align__(16) Fragment { Parts<IS_ROUGH>::Part first, second; };

// A warp takes one of the points, which are (count, dimensions). `fragments` is (points / 8, STEPS, 8, 4), so that a
// warp reads a step of eight points in one load. `lengths` gets the squared lengths of the points as they are there.
extern "C" __global__ void pack(
    const double* __restrict__ points, const double* __restrict__ centre, Index count, Index dimensions, double scale,
    Index side, Fragment* __restrict__ fragments, double* __restrict__ lengths)
{
    constexpr int PER_STEP = IS_ROUGH ? 32 : 8;
    const Index point = thread_number() / WARP;
    double length = 0;
    for (int at = lane_number(); at < STEPS * PER_STEP; at += WARP) {
        const Index piece = at / dimensions, axis = at % dimensions;
        const double exact = point < count && piece < PIECES ? (points[point * dimensions + axis] - centre[axis]) * scale : 0;
        const Index place = ((point / 8 * STEPS + at / PER_STEP) * 8 + point % 8) * PER_STEP + at % PER_STEP;
        const unsigned short high = to_half((float)exact), low = to_half((float)(exact - from_half(high)));
        if (IS_ROUGH) ((unsigned short*)fragments)[place] = piece == 1 + side ? low : high;
        else ((double*)fragments)[place] = side ? -2 * exact : exact;
        const double kept = IS_ROUGH && PIECES == 1 ? from_half(high) : exact;
        if (piece == 0) length += kept * kept;
    }
    length = over_warp(length, Add());
    if (lane_number() == 0) lengths[point] = IS_ROUGH ? -length / 2 : length;
}

// The values as levels, padded as the points are.
extern "C" __global__ void pack_values(
    const double* __restrict__ values, const double* __restrict__ lengths, Index rows, Index count, Index padded,
    REAL* __restrict__ levels)
{
    const Index at = thread_number(), j = at % padded;
    if (at >= rows * padded) return;
    levels[at] = (REAL)(j < count ? fmax(values[at / padded * count + j] * UNIT + (IS_ROUGH ? lengths[j] : 0), NOTHING) : NOTHING);
}

struct Cloud {
    const Fragment* fragments;
    const double* lengths;
    const double* points;
    Index count, padded;
};

// From the differences, where the products have cancelled.
__device__ __noinline__ double exact_square(const double* here, const double* there, int dimensions) {
    double total = 0;
    for (int axis = 0; axis < dimensions; ++axis) total += (here[axis] - there[axis]) * (here[axis] - there[axis]);
    return total;
}

extern "C" __global__ void __launch_bounds__(THREADS) sweep_products(
    Cloud x, Cloud y, const REAL* __restrict__ all_levels, Index rows, Index dimensions, double inverse_reg,
    double cancelled, double slack, Index splits, Reduction* __restrict__ parts)
{
    const int lane = lane_number();
    const Index blocks = x.padded / (16 * TILES * THREADS / WARP), row = blockIdx.x / blocks % rows, split = blockIdx.x / blocks / rows;
    const Index first = (blockIdx.x % blocks * (THREADS / WARP) + threadIdx.x / WARP) * 2 * TILES;  // in tiles of 8
    const Fragment* __restrict__ outputs = x.fragments + first * STEPS * WARP + lane;
    const double sharpness = inverse_reg * UNIT;
    Fragment own[2 * TILES][IS_HELD ? STEPS : 1];
    Reduction reductions[2 * TILES];
    double lengths[2 * TILES];
#pragma unroll
    for (int r = 0; r < 2 * TILES; ++r) {
#pragma unroll
        for (int s = 0; s < STEPS * IS_HELD; ++s) own[r][s] = outputs[(r * STEPS + s) * WARP];
        lengths[r] = x.lengths[(first + r) * 8 + lane / 4];
    }

    const int runs = (int)(y.padded / (8 * COLUMNS)), last_run = (int)(runs * (split + 1) / splits);
    for (int run = (int)(runs * split / splits); run < last_run; ++run) {
        const Fragment* __restrict__ inputs = y.fragments + (Index)run * COLUMNS * STEPS * WARP + lane;
        const int first_input = run * COLUMNS * 8 + lane % 4 * 2;
        const auto input_of = [&](int t) { return first_input + t / 2 * 8 + t % 2; };
        REAL given[2 * COLUMNS], sums[2 * TILES][2 * COLUMNS];
#pragma unroll
        for (int t = 0; t < 2 * COLUMNS; ++t) {
            given[t] = all_levels[row * y.padded + input_of(t)];
#pragma unroll
            for (int r = 0; r < 2 * TILES; ++r) sums[r][t] = IS_ROUGH ? given[t] : (REAL)(lengths[r] + y.lengths[input_of(t)]);
        }
        constexpr int UNROLLED = IS_HELD ? STEPS : 2;
#pragma unroll UNROLLED
        for (int s = 0; s < STEPS; ++s) {
            Fragment others[COLUMNS];
#pragma unroll
            for (int c = 0; c < COLUMNS; ++c) others[c] = inputs[(c * STEPS + s) * WARP];
#pragma unroll
            for (int r = 0; r < 2 * TILES; r += 2) {
                const Fragment upper = IS_HELD ? own[r][s] : outputs[(r * STEPS + s) * WARP];
                const Fragment lower = IS_HELD ? own[r + 1][s] : outputs[((r + 1) * STEPS + s) * WARP];
#pragma unroll
                for (int c = 0; c < COLUMNS; ++c) add_product(sums[r] + 2 * c, sums[r + 1] + 2 * c, upper.first, lower.first, others[c].first);
#pragma unroll
                for (int c = 0; c < COLUMNS; ++c) add_product(sums[r] + 2 * c, sums[r + 1] + 2 * c, upper.second, lower.second, others[c].second);
            }
        }
#pragma unroll
        for (int r = 0; r < 2 * TILES; ++r) {
            REAL levels[2 * COLUMNS];
#pragma unroll
            for (int t = 0; t < 2 * COLUMNS; ++t) {
                REAL& cost = sums[r][t];
                const Index i = (first + r) * 8 + lane / 4;
                if (!IS_ROUGH && cost <= cancelled * lengths[r] && i < x.count && input_of(t) < y.count)
                    cost = exact_square(x.points + i * dimensions, y.points + input_of(t) * dimensions, (int)dimensions);
                if (POWER == 1) cost = sqrt(cost);
                levels[t] = IS_ROUGH ? cost : given[t] - cost * sharpness;
            }
            reductions[r].add(levels, sums[r], 0, (REAL)slack);
        }
    }

#pragma unroll
    for (int r = 0; r < 2 * TILES; ++r) {
        for (int step = 1; step < 4; step *= 2) {
            const Reduction& mine = reductions[r];
            const auto theirs = [&](REAL value) { return __shfl_xor_sync(ALL_LANES, value, step); };
            reductions[r].join({theirs(mine.top), theirs(mine.total), theirs(mine.spent)});
        }
        const Index i = (first + r) * 8 + lane / 4;
        if (lane % 4 == 0 && i < x.count) parts[(split * rows + row) * x.count + i] = reductions[r];
    }
}
