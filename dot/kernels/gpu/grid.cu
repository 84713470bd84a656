// One axis of a pass over a batch of grids. The caller defines IN_SHARED, which is 0 for lines too long for that.

#include "axis.cu"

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
