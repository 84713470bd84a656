// The plain pass over all pairs of two point sets, or over a matrix. A thread has one output, and a block one run of
// the inputs, which it stages in shared memory.

#include "formulas.cu"
#include "reductions.cu"

#define TILE 16  // inputs whose costs a thread keeps in registers
#define AXES 32  // coordinates that are staged at a time

extern "C" __global__ void sweep(
    const REAL* __restrict__ x,         // (dimensions, size); or the matrix
    const REAL* __restrict__ y,         // (dimensions, count)
    const double* __restrict__ values,  // (rows, count)
    Index rows, Index size, Index count, Index dimensions,
    Index output_step, Index input_step,  // the matrix's strides
    double inverse_reg, double slack, Index splits, Reduction* __restrict__ parts)
{
    __shared__ __align__(16) REAL staged[AXES][TILE];
    __shared__ REAL given[TILE];
    const Index tiles = (size + THREADS - 1) / THREADS;
    const Index row = blockIdx.x % rows, split = blockIdx.x / rows / tiles;
    const Index own = blockIdx.x / rows % tiles * THREADS + threadIdx.x, i = least(own, size - 1);
    const Index end = count * (split + 1) / splits;
    const REAL sharpness = (REAL)(inverse_reg * UNIT);
    Reduction reduction;

    for (Index start = count * split / splits; start < end; start += TILE) {
        Move<REAL> moves[TILE];
        __syncthreads();
        if (threadIdx.x < TILE) {
            const Index j = start + threadIdx.x;
            given[threadIdx.x] = (REAL)(j < end ? values[row * count + j] * UNIT : NOTHING);
        }
        if (IS_MATRIX) __syncthreads();
        for (Index first = 0; first < dimensions; first += AXES) {
            const int axes = (int)least(AXES, dimensions - first);
            if (first) __syncthreads();
            for (int at = threadIdx.x; at < axes * TILE; at += THREADS)
                staged[at / TILE][at % TILE] = y[(first + at / TILE) * count + least(start + at % TILE, end - 1)];
            __syncthreads();
#pragma unroll 2
            for (int axis = 0; axis < axes; ++axis) {
                const REAL here = x[(first + axis) * size + i];
#pragma unroll
                for (int t = 0; t < TILE; ++t) moves[t].add(here - staged[axis][t]);
            }
        }
        REAL costs[TILE], levels[TILE];
#pragma unroll
        for (int t = 0; t < TILE; ++t) {
            costs[t] = IS_MATRIX ? x[i * output_step + least(start + t, end - 1) * input_step] : moves[t].cost();
            levels[t] = given[t] - costs[t] * sharpness;
        }
        reduction.add(levels, costs, (int)start, (REAL)slack);
    }
    if (own < size) parts[(split * rows + row) * size + i] = reduction;
}
