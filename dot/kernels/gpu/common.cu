// What all our kernels share. They need no headers.

typedef long long Index;

#define NOTHING __longlong_as_double(0xfff0000000000000ULL)  // minus infinity
#define LARGEST_LOG 50.0

__device__ inline Index thread_number() { return (Index)blockIdx.x * THREADS + threadIdx.x; }
__device__ inline Index least(Index a, Index b) { return a < b ? a : b; }
__device__ inline Index most(Index a, Index b) { return a > b ? a : b; }
__device__ inline bool is_finite(double value) { return fabs(value) < -NOTHING; }

