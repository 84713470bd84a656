// One axis of a pass over a batch of grids. The caller defines IN_SHARED, which is 0 for lines too long for that.

#include "axis.cu"

// Fills the tables of an axis with so many `tiles`. Without `reg` they are of the costs themselves.
extern "C" __global__ void fill_tables(
    WHOLE* exponents, REAL* mantissas, Index tiles, double spacing, Index power, Index period, double reg, Index is_weighted)
{
    const Index at = thread_number(), steps = TILE * (at / (2 * TILE) - tiles) + at % (2 * TILE) + 1 - TILE;
    if (at >= 2 * TILE * (2 * tiles + 1)) return;
    const double length = spacing * most(steps, -steps), cost = power == 2 ? length * length : length;
    const double level = MODE == MAXIMUM ? -cost : cost / reg * -LOG2_E, whole = MODE == MAXIMUM ? level : rint(level);
    const bool counts = !period || (2 * steps <= period && -2 * steps < period);  // a circle's line holds each bin twice
    exponents[at] = (WHOLE)whole;
    mantissas[at] = (REAL)(counts * exp2(level - whole) * (is_weighted ? cost : 1));
}

extern "C" __global__ void __launch_bounds__(512) along_axis(
    Axis axis, const double* values, double* out, Index size, Index lines_per_block, char* scratch, Index block_bytes)
{
    extern __shared__ __align__(16) char shared[];
    const int lines = (int)(size / axis.length), count = (int)lines_per_block, blocks = (lines + count - 1) / count;
    const int first = blockIdx.x % blocks * count;
    const Index row = blockIdx.x / blocks;
    const Lines own(axis, first, min(count, lines - first), IN_SHARED ? shared : scratch + blockIdx.x * block_bytes);
    own.sweep(values + row * size, out + row * size);
}
