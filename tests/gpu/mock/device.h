// What a CUDA source may assume, for g++. Blocks run one after another, so shared memory is just static.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __shared__ static
#define __forceinline__ inline
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __launch_bounds__(...)

struct Place { unsigned x, y, z; };
extern "C" {
extern Place threadIdx, blockIdx, blockDim, gridDim;
extern char mock_lanes[1024][16];
void mock_barrier(bool whole_block);
}

inline void __syncthreads() { mock_barrier(true); }
inline void __syncwarp(unsigned = 0) { mock_barrier(false); }

template <class T> T __shfl_sync(unsigned, T value, int lane, int = 32) {
    memcpy(mock_lanes[threadIdx.x], &value, sizeof value);
    __syncwarp();
    if (0 <= lane && lane < 32) memcpy(&value, mock_lanes[threadIdx.x / 32 * 32 + lane], sizeof value);
    __syncwarp();
    return value;
}
template <class T> T __shfl_xor_sync(unsigned all, T value, int bits, int = 32) {
    return __shfl_sync(all, value, (threadIdx.x % 32) ^ bits);
}
template <class T> T __shfl_up_sync(unsigned all, T value, int steps, int = 32) {
    return __shfl_sync(all, value, (int)(threadIdx.x % 32) - steps);
}

// Like CUDA's, these pass over a NaN.
template <class A, class B> std::common_type_t<A, B> min(A a, B b) { return a < b || b != b ? a : b; }
template <class A, class B> std::common_type_t<A, B> max(A a, B b) { return a > b || b != b ? a : b; }

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline int __clz(int bits) { return bits ? __builtin_clz(bits) : 32; }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }

// CuPy's preambles mention complex numbers even where none is used.
namespace thrust {
template <class T> struct complex { T real() const; T imag() const; };
}
using thrust::complex;

// A launch hands over a pointer to each argument.
template <class... Types> void mock_call(void (*kernel)(Types...), void** arguments) {
    [&]<size_t... Numbers>(std::index_sequence<Numbers...>) {
        kernel(*static_cast<std::remove_cv_t<Types>*>(arguments[Numbers])...);
    }(std::index_sequence_for<Types...>{});
}
