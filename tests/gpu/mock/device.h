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
#define __grid_constant__
#define __noinline__

struct MockPlace { unsigned x, y, z; };
extern "C" {
extern MockPlace threadIdx, blockIdx, blockDim, gridDim;
extern char mock_shared[];
void mock_barrier(bool whole_block);
const char (*mock_exchange(const void* value, size_t size))[32];
}

struct alignas(8) uint2 { unsigned x, y; };
struct alignas(16) uint4 { unsigned x, y, z, w; };
struct alignas(4) ushort2 { unsigned short x, y; };
struct alignas(8) float2 { float x, y; };
struct alignas(16) double2 { double x, y; };
inline uint2 make_uint2(unsigned x, unsigned y) { return {x, y}; }
inline ushort2 make_ushort2(unsigned short x, unsigned short y) { return {x, y}; }

inline void __syncthreads() { mock_barrier(true); }
inline void __syncwarp(unsigned = 0) { mock_barrier(false); }

// The values that all lanes of this warp have brought.
template <class T> struct MockLanes {
    const char (*slots)[32];
    MockLanes(const T& own) : slots(mock_exchange(&own, sizeof own)) { static_assert(sizeof own <= 32); }
    T operator[](int lane) const { T value; memcpy(&value, slots[lane], sizeof value); return value; }
};

template <class T> T __shfl_sync(unsigned, T value, int lane, int = 32) {
    const MockLanes<T> lanes(value);
    return 0 <= lane && lane < 32 ? lanes[lane] : value;
}
template <class T> T __shfl_xor_sync(unsigned all, T value, int bits, int = 32) {
    return __shfl_sync(all, value, (threadIdx.x % 32) ^ bits);
}
template <class T> T __shfl_up_sync(unsigned all, T value, int steps, int = 32) {
    return __shfl_sync(all, value, (int)(threadIdx.x % 32) - steps);
}
inline unsigned __ballot_sync(unsigned, bool vote) {
    const MockLanes<bool> lanes(vote);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= (unsigned)lanes[lane] << lane;
    return bits;
}
inline bool __any_sync(unsigned all, bool vote) { return __ballot_sync(all, vote); }
inline bool __all_sync(unsigned all, bool vote) { return !__ballot_sync(all, !vote); }

// Only one thread runs at a time.
template <class T, class U> T atomicAdd(T* address, U value) { return std::exchange(*address, *address + value); }

template <class T> T atomicMax(T* address, T value) { return std::exchange(*address, value > *address ? value : *address); }

// What instructions.cu has for a GPU.
inline float power_of_two(float exponent) { return exponent < -126 ? 0 : exp2f(exponent); }
inline unsigned short to_half(float value) { return __builtin_bit_cast(unsigned short, (_Float16)value); }
inline float from_half(unsigned short bits) { return __builtin_bit_cast(_Float16, bits); }

inline double mock_dot(double a, double b) { return a * b; }
inline double mock_dot(uint2 a, uint2 b) {
    static const float* values = [] {
        static float table[65536];
        for (int bits = 0; bits < 65536; ++bits) table[bits] = from_half(bits);
        return table;
    }();
    const auto two = [](unsigned a, unsigned b) {
        return (double)values[a & 0xffff] * values[b & 0xffff] + (double)values[a >> 16] * values[b >> 16];
    };
    return two(a.x, b.x) + two(a.y, b.y);
}

// Lane l brings a quarter of the rows l / 4 and l / 4 + 8, and of the column l / 4.
template <class Sum, class Part> void add_product(Sum* upper, Sum* lower, Part upper_row, Part lower_row, Part column) {
    struct Parts { Part upper, lower, column; };
    const MockLanes<Parts> lanes({upper_row, lower_row, column});
    const int row = threadIdx.x % 32 / 4, first = threadIdx.x % 4 * 2;
    for (int c = 0; c < 2; ++c) {
        double sums[2] = {upper[c], lower[c]};
        for (int part = 0; part < 4; ++part) {
            sums[0] += mock_dot(lanes[4 * row + part].upper, lanes[4 * (first + c) + part].column);
            sums[1] += mock_dot(lanes[4 * row + part].lower, lanes[4 * (first + c) + part].column);
        }
        upper[c] = sums[0], lower[c] = sums[1];
    }
}

// Like CUDA's, these pass over a NaN.
template <class A, class B> std::common_type_t<A, B> min(A a, B b) { return a < b || b != b ? a : b; }
template <class A, class B> std::common_type_t<A, B> max(A a, B b) { return a > b || b != b ? a : b; }

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline int __double2hiint(double value) { return __double_as_longlong(value) >> 32; }
inline int __double2loint(double value) { return __double_as_longlong(value); }
inline double __hiloint2double(int high, int low) { return __longlong_as_double((long long)high << 32 | (unsigned)low); }
#define __log2f log2f
inline int __ffs(int bits) { return __builtin_ffs(bits); }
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
