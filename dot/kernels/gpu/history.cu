// The long vectors of Anderson mixing, as in history.py. The caller defines KEPT, the type of a history, and TERM.

#define ERROR 0
#define EXPECTATION 1
#define DOT 2
#define LOG_TOTAL 3
#define PRODUCT 4
#define TOTAL 5
#define SMALLEST 1e-18
#define LARGEST 1e18

__device__ inline double clipped(double value) { return fmin(fmax(value, -LARGEST), LARGEST); }

extern "C" __global__ void advance(
    double* v, KEPT* history, const double* __restrict__ weights, const double* offset,
    Index rows, Index size, Index slots, Index slot, Index has_offset)
{
    const Index at = thread_number();
    if (at >= rows * size) return;
    double move = has_offset ? offset[at % size] : 0;
    for (Index other = 0; other < slots; ++other) {
        const double weight = weights[at / size * slots + other];
        if (weight != 0) move += weight * history[other * rows * size + at];
    }
    v[at] += move;
    if (slot >= 0) history[slot * rows * size + at] = (KEPT)clipped(move);
}

extern "C" __global__ void keep(const double* __restrict__ step, KEPT* __restrict__ kept, Index count)
{
    const Index at = thread_number();
    if (at < count) kept[at] = is_finite(step[at]) && fabs(step[at]) > SMALLEST ? (KEPT)clipped(step[at]) : 0;
}

// For each run of rows, their weighted sum. A row of no weight may hold infinities.
extern "C" __global__ void mean(
    const KEPT* __restrict__ values, const double* __restrict__ weights, double* __restrict__ out,
    Index rows, Index size, Index splits)
{
    const Index at = thread_number(), split = at / size;
    if (split >= splits) return;
    double total = 0;
    for (Index row = rows * split / splits; row < rows * (split + 1) / splits; ++row)
        if (weights[row] != 0) total += weights[row] * values[row * size + at % size];
    out[at] = total;
}

__device__ inline double joined(double a, double b) {
    if (TERM != LOG_TOTAL) return a + b;
    return a == NOTHING ? b : fmax(a, b) + log1p(exp(-fabs(a - b)));
}

// Each block sums the terms of one run of one row. The host adds up the runs.
extern "C" __global__ void sums(
    const KEPT* __restrict__ values,  // (rows, size); for products, (depth, rows, size)
    const double* __restrict__ mass, const double* __restrict__ log_mass,
    double* __restrict__ out,         // (rows, slots, depth, splits)
    Index rows, Index size, Index splits, Index mass_rows, Index first_slot, Index slots, Index depth)
{
    __shared__ double parts[THREADS];
    const Index split = blockIdx.x % splits, other = blockIdx.x / splits % depth;
    const Index slot = first_slot + blockIdx.x / splits / depth % slots, row = blockIdx.x / splits / depth / slots;
    const Index shared = row % mass_rows * size;
    double total = TERM == LOG_TOTAL ? NOTHING : 0;
    for (Index j = size * split / splits + threadIdx.x; j < size * (split + 1) / splits; j += THREADS) {
        const double value = values[(slot * rows + row) * size + j];
        const double weight = TERM == EXPECTATION ? exp(log_mass[shared + j]) : mass[shared + j];
        double term = weight > 0 ? value * weight : 0;
        if (TERM == PRODUCT) term *= values[(other * rows + row) * size + j];
        if (TERM == LOG_TOTAL || TERM == TOTAL) term = value;
        if (TERM == ERROR) {
            const double level = log_mass[shared + j] - value;  // not a number on an empty bin
            term = fabs((level > NOTHING ? exp(fmin(level, LARGEST_LOG)) : 0) - weight);
        }
        total = joined(total, term);
    }
    parts[threadIdx.x] = total;
    for (int half = THREADS / 2; half; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) parts[threadIdx.x] = joined(parts[threadIdx.x], parts[threadIdx.x + half]);
    }
    if (threadIdx.x == 0) out[blockIdx.x] = parts[0];
}
