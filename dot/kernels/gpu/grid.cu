// One axis of a pass over a grid, seen as (outer, length, inner). A block takes a few whole lines.
// The caller defines IN, REAL and OUT, the types to read, compute and write; POWER; and MODE.
//
// The inputs that come within `slack` of an output's best lie in a band, whose ends move only forwards with
// the output, since the cost is convex. So the middle output is done first, and each later one searches
// only between the bands of two neighbours that are done. A line takes length * (log(length) + band) steps.

#define MAXIMUM 0
#define TIMES_COST 2

__device__ inline REAL cost_of(Index steps) {
    const REAL distance = (REAL)(steps < 0 ? -steps : steps);
    return POWER == 2 ? distance * distance : distance;
}

extern "C" __global__ void along_axis(
    const IN* __restrict__ values, OUT* __restrict__ out, int* firsts, int* lasts,
    Index lines, Index length, Index inner, Index lines_per_block,
    Index period,        // if not 0, the line holds each bin twice, and only the nearer counts
    double step_cost,    // of one step, over reg
    double log_unit,     // of one step's cost itself
    double slack)
{
    const Index first_line = blockIdx.x * lines_per_block;
    const Index own_lines = least(lines_per_block, lines - first_line);
    const REAL scale = (REAL)step_cost;
    Index stride = 1;
    while (2 * stride <= length) stride *= 2;

    for (; stride; stride /= 2) {
        const Index outputs = (length + stride) / (2 * stride);
        for (Index item = threadIdx.x; item < outputs * own_lines; item += THREADS) {
            const Index line = first_line + item % own_lines;
            const Index i = (2 * (item / own_lines) + 1) * stride - 1;
            const Index origin = line / inner * length * inner + line % inner;
            const Index from = i >= stride ? firsts[origin + (i - stride) * inner] : 0;
            const Index to = i + stride < length ? lasts[origin + (i + stride) * inner] : length - 1;

            REAL top = (REAL)NOTHING;
            Index best = from;
            for (Index j = from; j <= to; ++j) {
                const REAL level = (REAL)values[origin + j * inner] - scale * cost_of(i - j);
                if (level > top) top = level, best = j;
            }
            Index first = best, last = best;
            REAL total = 0;
            for (Index j = from; j <= to && top > (REAL)NOTHING; ++j) {
                const REAL lag = (REAL)values[origin + j * inner] - scale * cost_of(i - j) - top;
                if (lag < (REAL)-slack) continue;
                first = least(first, j);
                last = most(last, j);
                if (MODE == MAXIMUM || (period && (2 * (i - j) > period || 2 * (j - i) >= period))) continue;
                total += MODE == TIMES_COST ? exp(lag) * cost_of(i - j) : exp(lag);
            }
            firsts[origin + i * inner] = (int)first;
            lasts[origin + i * inner] = (int)last;
            out[origin + i * inner] = MODE == MAXIMUM ? (OUT)top : (OUT)top + (OUT)log(total) + (OUT)log_unit;
        }
        __syncthreads();
    }
}
