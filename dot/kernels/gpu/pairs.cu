// The fused pass over two point sets, or over a matrix. The caller defines REAL, KIND and MODE, numbered as in
// pairs.py and points.py. A thread has one output, and a block one run of the inputs, which it stages in shared memory.

#define EUCLIDEAN 1
#define CITYBLOCK 2
#define CHEBYSHEV 3
#define MATRIX 4
#define MAXIMUM 0
#define MEAN_COST 2
#define TILE 16  // inputs whose costs a thread keeps in registers
#define AXES 32  // coordinates that are staged at a time

// A sum of exp(level), and of that times the cost, relative to the highest level.
template <typename T> struct Sum {
    T top, total, spent;

    __device__ void add(T level, T weight, T cost) {
        if (!(level > (T)NOTHING)) return;
        const bool leads = level > top;
        if (MODE != MAXIMUM) {
            const T ratio = exp(-fabs(level - top));  // serves to shrink the old sum, or else the new term
            const T kept = leads ? ratio : 1, scaled = leads ? 1 : ratio;
            total = total * kept + scaled * weight;
            if (MODE == MEAN_COST) spent = spent * kept + scaled * cost;
        }
        if (leads) top = level;
    }
};

extern "C" __global__ void sweep(
    const REAL* __restrict__ x,         // (x_sets, dimensions, size); or the matrix
    const REAL* __restrict__ y,         // (y_sets, dimensions, count)
    const double* __restrict__ values,  // (rows, count)
    REAL* __restrict__ sums,            // (3, splits, rows, size)
    Index rows, Index size, Index count, Index splits, Index dimensions,
    Index x_step, Index y_step,         // between the rows' point sets; or the matrix's strides
    double inverse_reg)
{
    __shared__ REAL staged[AXES][TILE];
    __shared__ REAL levels[TILE];
    const Index tiles = (size + THREADS - 1) / THREADS;
    const Index row = blockIdx.x / tiles % rows, split = blockIdx.x / tiles / rows;
    const Index i = least(blockIdx.x % tiles * THREADS + threadIdx.x, size - 1);  // spare threads repeat the last
    const Index end = count * (split + 1) / splits;
    Sum<REAL> sum = {(REAL)NOTHING, 0, 0};

    for (Index start = count * split / splits; start < end; start += TILE) {
        REAL costs[TILE] = {};
        __syncthreads();
        if (threadIdx.x < TILE) {
            const Index j = start + threadIdx.x;
            levels[threadIdx.x] = (REAL)(j < end ? values[row * count + j] : NOTHING);
        }
        if (KIND == MATRIX) {
            for (int t = 0; t < TILE; ++t) costs[t] = x[i * x_step + least(start + t, end - 1) * y_step];
            __syncthreads();
        }
        for (Index first = 0; first < dimensions; first += AXES) {
            const int axes = (int)least(AXES, dimensions - first);
            if (first) __syncthreads();
            for (int at = threadIdx.x; at < axes * TILE; at += THREADS) {
                const Index j = least(start + at % TILE, end - 1);
                staged[at / TILE][at % TILE] = y[row * y_step + (first + at / TILE) * count + j];
            }
            __syncthreads();
            for (int axis = 0; axis < axes; ++axis) {
                const REAL here = x[row * x_step + (first + axis) * size + i];
                for (int t = 0; t < TILE; ++t) {
                    const REAL step = fabs(here - staged[axis][t]);
                    if (KIND == CHEBYSHEV) costs[t] = step > costs[t] ? step : costs[t];
                    else costs[t] += KIND == CITYBLOCK ? step : step * step;
                }
            }
        }
        for (int t = 0; t < TILE; ++t) {
            const REAL cost = KIND == EUCLIDEAN ? sqrt(costs[t]) : costs[t];
            sum.add(levels[t] - cost * (REAL)inverse_reg, 1, cost);
        }
    }
    const Index at = (split * rows + row) * size + i, all = splits * rows * size;
    sums[at] = sum.top;
    sums[all + at] = sum.total;
    sums[2 * all + at] = sum.spent;
}

extern "C" __global__ void merge(
    const REAL* __restrict__ sums, double* __restrict__ out,  // (rows, 1 or 2, size)
    Index rows, Index size, Index splits)
{
    const Index output = thread_number(), all = splits * rows * size;
    if (output >= rows * size) return;
    Sum<double> sum = {NOTHING, 0, 0};
    for (Index at = output; at < all; at += rows * size) sum.add(sums[at], sums[all + at], sums[2 * all + at]);
    out += output / size * (MODE == MEAN_COST ? 2 : 1) * size + output % size;
    out[0] = sum.total > 0 ? sum.top + log(sum.total) : sum.top;
    if (MODE == MEAN_COST) out[size] = sum.total > 0 ? sum.spent / sum.total : 0;
}

// Squared distances from a matrix product, recomputed from differences where they have lost too many digits.
extern "C" __global__ void mend(
    REAL* costs, const REAL* __restrict__ x, const REAL* __restrict__ y,  // x and y have a point in each row
    const REAL* __restrict__ lengths, Index size, Index count, Index dimensions, double cancelled)
{
    const Index at = thread_number();
    if (at >= size * count) return;
    const Index i = at / count, j = at % count;
    REAL cost = costs[at];
    if (cost <= (REAL)cancelled * lengths[i]) {
        cost = 0;
        for (Index axis = 0; axis < dimensions; ++axis) {
            const REAL step = x[i * dimensions + axis] - y[j * dimensions + axis];
            cost += step * step;
        }
    }
    costs[at] = KIND == EUCLIDEAN ? sqrt(cost) : cost;
}
