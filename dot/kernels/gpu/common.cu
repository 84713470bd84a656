// What all our kernels share. They need no headers of CUDA's.

#include "instructions.cu"

typedef long long Index;

#define NOTHING __longlong_as_double(0xfff0000000000000ULL)  // minus infinity
#define LARGEST_LOG 50.0
#define LOG2_E 1.4426950408889634
#define LN_2 0.6931471805599453
#define WARP 32
#define ALL_LANES 0xffffffffu
#define FOR_CELLS(cell, count) for (int cell = threadIdx.x; cell < (count); cell += blockDim.x)

// What a pass computes, numbered as in points.py.
#define MAXIMUM 0
#define LOGSUMEXP 1
#define MEAN_COST 2
#define CHEAPEST 3

__device__ inline Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline int lane_number() { return threadIdx.x % WARP; }
__device__ inline Index least(Index a, Index b) { return a < b ? a : b; }
__device__ inline Index most(Index a, Index b) { return a > b ? a : b; }
__device__ inline bool is_finite(double value) { return fabs(value) < -NOTHING; }

__device__ inline double power_of_two(double exponent) { return exp2(exponent); }
__device__ inline double binary_log(double value) { return log2(value); }
__device__ inline float binary_log(float value) { return __log2f(value); }

// How the values of several threads are joined.
struct Add { template <typename T> __device__ T operator()(T a, T b) const { return a + b; } };
struct Min { template <typename T> __device__ T operator()(T a, T b) const { return b < a ? b : a; } };
struct Max { template <typename T> __device__ T operator()(T a, T b) const { return b > a ? b : a; } };

// Each run of `width` lanes gets the join of its values.
template <typename T, typename Join> __device__ inline T over_warp(T value, Join join, int width = WARP) {
    for (int step = width / 2; step; step /= 2) value = join(value, __shfl_xor_sync(ALL_LANES, value, step));
    return value;
}

__device__ inline unsigned warp_minimum(unsigned value) {
#if __CUDA_ARCH__ >= 800
    return __reduce_min_sync(ALL_LANES, value);
#else
    return over_warp(value, Min());
#endif
}

// Each thread gets the join of all values of its block. This is also a barrier.
template <typename T, typename Join> __device__ inline T over_block(T value, Join join) {
    __shared__ T parts[WARP];
    value = over_warp(value, join);
    if (lane_number() == 0) parts[threadIdx.x / WARP] = value;
    __syncthreads();
    value = parts[0];
    for (int warp = 1; warp < blockDim.x / WARP; ++warp) value = join(value, parts[warp]);
    __syncthreads();
    return value;
}
