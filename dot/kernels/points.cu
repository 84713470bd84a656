// The fused pass over two point sets. One thread reduces all inputs for one output of one row.
// The caller defines REAL, DIMENSIONS, KIND and MODE, numbered as in points.py.
// It needs no headers, barriers or warp operations, so it also runs as plain C++.

#define EUCLIDEAN 1
#define CITYBLOCK 2
#define MAXIMUM 0
#define MEAN_COST 2

extern "C" __global__ void sweep(
    const REAL* __restrict__ x,       // (x_sets, DIMENSIONS, size)
    const REAL* __restrict__ y,       // (y_sets, DIMENSIONS, count)
    const REAL* __restrict__ values,  // (rows, count)
    REAL* __restrict__ out,           // (rows, 1 or 2, size)
    long long rows, long long x_sets, long long y_sets, long long size, long long count,
    REAL scale, REAL nothing)         // 1 / reg, and minus infinity
{
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= rows * size) return;
    const long long row = thread / size, i = thread % size;
    x += row % x_sets * DIMENSIONS * size;
    y += row % y_sets * DIMENSIONS * count;
    values += row * count;

    REAL here[DIMENSIONS];
    for (int axis = 0; axis < DIMENSIONS; ++axis) here[axis] = x[axis * size + i];

    REAL top = nothing, total = 0, spent = 0;
    for (long long j = 0; j < count; ++j) {
        if (values[j] == nothing) continue;
        REAL cost = 0;
        for (int axis = 0; axis < DIMENSIONS; ++axis) {
            const REAL step = here[axis] - y[axis * count + j];
            cost += KIND == CITYBLOCK ? fabs(step) : step * step;
        }
        if (KIND == EUCLIDEAN) cost = sqrt(cost);
        const REAL level = values[j] - cost * scale;
        const bool leads = level > top;
        if (MODE != MAXIMUM) {
            // One exp serves both to shrink the old sum and to weigh the new term.
            const REAL ratio = exp(-fabs(level - top));
            const REAL kept = leads ? ratio : 1, term = leads ? 1 : ratio;
            total = total * kept + term;
            if (MODE == MEAN_COST) spent = spent * kept + term * cost;
        }
        if (leads) top = level;
    }

    out += row * (MODE == MEAN_COST ? 2 : 1) * size + i;
    out[0] = total > 0 ? top + log(total) : top;
    if (MODE == MEAN_COST) out[size] = total > 0 ? spent / total : 0;
}
