// Single instructions that C has no word for. Where this is not compiled for a GPU, the host must supply them.

#ifdef __CUDA_ARCH__

__device__ inline float power_of_two(float exponent) {
    float power;
    asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(power) : "f"(exponent));
    return power;
}

__device__ inline unsigned short to_half(float value) {
    unsigned short bits;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
    return bits;
}

__device__ inline float from_half(unsigned short bits) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
    return value;
}

#if __CUDA_ARCH__ >= 800

// A warp adds the product of a 16 x 16 and a 16 x 8 matrix of halves to a tile. Lane l holds the entries in the rows
// l / 4 and l / 4 + 8, and in the columns 2 * (l % 4) and the next. Each uint2 has four halves of a row, or a column.
__device__ inline void add_product(float* upper, float* lower, uint2 upper_row, uint2 lower_row, uint2 column) {
    asm("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
        : "+f"(upper[0]), "+f"(upper[1]), "+f"(lower[0]), "+f"(lower[1])
        : "r"(upper_row.x), "r"(lower_row.x), "r"(upper_row.y), "r"(lower_row.y), "r"(column.x), "r"(column.y));
}

// The same for a 16 x 4 and a 4 x 8 matrix of doubles.
__device__ inline void add_product(double* upper, double* lower, double upper_row, double lower_row, double column) {
#if __CUDA_ARCH__ >= 900
    asm("mma.sync.aligned.m16n8k4.row.col.f64.f64.f64.f64 {%0,%1,%2,%3}, {%4,%5}, {%6}, {%0,%1,%2,%3};"
        : "+d"(upper[0]), "+d"(upper[1]), "+d"(lower[0]), "+d"(lower[1])
        : "d"(upper_row), "d"(lower_row), "d"(column));
#else
    asm("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0,%1}, {%2}, {%3}, {%0,%1};"
        : "+d"(upper[0]), "+d"(upper[1]) : "d"(upper_row), "d"(column));
    asm("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0,%1}, {%2}, {%3}, {%0,%1};"
        : "+d"(lower[0]), "+d"(lower[1]) : "d"(lower_row), "d"(column));
#endif
}

#endif
#endif
