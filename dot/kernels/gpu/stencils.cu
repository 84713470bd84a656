// The launches of multigrid: one for each step on a large level, and one for all small levels together.

#include "cycle.cu"

enum { FACTOR, FIRST_RESIDUAL, RESTRICTED, CORRECTED, LAST_STEP };

// `x` is the next level's correction, or for the last step this level's values.
extern "C" __global__ void one_step(
    const Level* __restrict__ levels, Index number, Index step, const double* buffer, const double* sources,
    const double* x, double* out)
{
    const Level level = levels[number];
    const Steps steps(level, buffer);
    const int size = step == RESTRICTED ? level.coarse_size : level.size, blocks = (size + THREADS - 1) / THREADS;
    const int cell = blockIdx.x % blocks * THREADS + threadIdx.x;
    const Index row = blockIdx.x / blocks;
    if (cell >= size) return;
    sources += row * level.size;
    double& result = out[row * size + cell];
    if (step == FACTOR) result = steps.factor(cell);
    if (step == FIRST_RESIDUAL) result = steps.first_residual(sources, cell);
    if (step == RESTRICTED) result = steps.restricted(sources, cell);
    if (step == CORRECTED) result = steps.corrected(sources, x + row * level.coarse_size, cell);
    if (step == LAST_STEP) result = steps.last_step(sources, x + row * level.size, cell);
}

// One block finds the masses and the factors of the levels from `first` on, given the first one's mass.
extern "C" __global__ void set_up(const Level* __restrict__ levels, Index first, Index count, double* buffer)
{
    for (Index number = first; number < count; ++number) {
        const Level level = levels[number];
        const Steps steps(level, buffer);
        FOR_CELLS(cell, level.is_smoothed * level.size) buffer[level.offset + level.size + cell] = steps.factor(cell);
        FOR_CELLS(cell, (number + 1 < count) * level.coarse_size)
            buffer[levels[number + 1].offset + cell] = steps.restricted(steps.mass, cell);
        __syncthreads();
    }
}

// A block takes one row through the levels from `first` on, which have so many `cells` together.
extern "C" __global__ void small_levels(
    const Level* __restrict__ levels, Index first, Index count, Index cells, const double* __restrict__ buffer,
    const double* sources, double* out)
{
    extern __shared__ double values[];
    const Index size = levels[first].size;
    FOR_CELLS(cell, size) values[cell] = sources[blockIdx.x * size + cell];
    __syncthreads();
    cycle(levels + first, (int)(count - first), buffer, values, values + cells);
    FOR_CELLS(cell, size) out[blockIdx.x * size + cell] = values[cell];
}
