// One cycle of multigrid, as in geometry/multigrid.py, but on all axes at once. The caller defines AXES.

#define DAMPING 0.8  // of Jacobi's step

struct Level {
    int shape[AXES], coarse[AXES];  // its own lengths, and those of the next level
    int size, coarse_size;
    int offset;  // of its mass in the buffer that all levels share. Jacobi's factors follow that.
    int is_smoothed;
    double variances[AXES];
};

// The weight of one fine cell in one coarse cell, along an axis.
__device__ inline float share(int fine, int coarse, int coarse_length) {
    const int far = min(max(fine / 2 + 2 * (fine % 2) - 1, 0), coarse_length - 1);
    return 0.75f * (fine / 2 == coarse) + 0.25f * (far == coarse);
}

// The cells of the other level that make one cell's value: so many along each axis, of which some have no weight.
template <int TAPS> struct Stencil {
    int cells[AXES][TAPS];
    float weights[AXES][TAPS];

    __device__ Stencil(const Level& level, unsigned cell) {
        constexpr bool IS_DOWN = TAPS == 4;
        int stride = 1;
#pragma unroll
        for (int axis = AXES - 1; axis >= 0; --axis) {
            const unsigned own_length = IS_DOWN ? level.coarse[axis] : level.shape[axis];
            const int length = IS_DOWN ? level.shape[axis] : level.coarse[axis], own = cell % own_length;
            cell /= own_length;
#pragma unroll
            for (int tap = 0; tap < TAPS; ++tap) {
                const int other = own_length == length ? own : (IS_DOWN ? 2 * own - 1 : (own + 1) / 2 - 1) + tap;
                const bool is_inside = other >= 0 && other < length;
                const float weight = IS_DOWN ? share(other, own, own_length) : share(own, other, length);
                weights[axis][tap] = own_length == length ? tap == 0 : is_inside ? weight : 0;
                cells[axis][tap] = is_inside ? other * stride : 0;
            }
            stride *= length;
        }
    }

    template <int AXIS = 0> __device__ double of(const double* values) const {
        if constexpr (AXIS == AXES) return *values;
        else {
            double total = 0;
            constexpr int UNROLLED = AXES - AXIS <= 3 ? TAPS : 1;
#pragma unroll UNROLLED
            for (int tap = 0; tap < TAPS; ++tap) total += weights[AXIS][tap] * of<AXIS + 1>(values + cells[AXIS][tap]);
            return total;
        }
    }
};

// The steps of a cycle, each for one cell of one row.
struct Steps {
    const Level& level;
    const double* mass;
    const double* jacobi;

    __device__ Steps(const Level& level, const double* buffer)
        : level(level), mass(buffer + level.offset), jacobi(mass + level.size) {}

    // Calls visit(neighbour, conductance).
    template <typename Visit> __device__ void around(int cell, Visit visit) const {
        unsigned rest = cell;
        int stride = 1;
#pragma unroll
        for (int axis = AXES - 1; axis >= 0; --axis) {
            const unsigned length = level.shape[axis], place = rest % length;
            const double half = level.variances[axis] / 2;
            if (place > 0) visit(cell - stride, (mass[cell] + mass[cell - stride]) * half);
            if (place + 1 < length) visit(cell + stride, (mass[cell] + mass[cell + stride]) * half);
            rest /= length, stride *= length;
        }
    }

    __device__ double factor(int cell) const {
        double diagonal = 0;
        around(cell, [&](int, double conductance) { diagonal += conductance; });
        return DAMPING / diagonal;
    }

    // What is left of the sources after a first step from nothing.
    __device__ double first_residual(const double* sources, int cell) const {
        const double own = jacobi[cell] * sources[cell];
        double left = sources[cell];
        around(cell, [&](int other, double conductance) { left += conductance * (jacobi[other] * sources[other] - own); });
        return left;
    }

    __device__ double restricted(const double* values, int coarse_cell) const { return Stencil<4>(level, coarse_cell).of(values); }

    // That first step, with the next level's correction if there is one.
    __device__ double corrected(const double* sources, const double* correction, int cell) const {
        return (level.is_smoothed ? jacobi[cell] * sources[cell] : 0) + (correction ? Stencil<2>(level, cell).of(correction) : 0);
    }

    __device__ double last_step(const double* sources, const double* x, int cell) const {
        double left = sources[cell];
        around(cell, [&](int other, double conductance) { left += conductance * (x[other] - x[cell]); });
        return x[cell] + jacobi[cell] * left;
    }
};

// A whole cycle by one block, which turns the sources in `values` into the answer. The sources of the later levels
// follow them there. `spare` has room for the largest level that is smoothed.
__device__ inline void cycle(const Level* levels, int count, const double* buffer, double* values, double* spare) {
    for (int number = 0; number + 1 < count; values += levels[number++].size) {
        const Level level = levels[number];
        const Steps steps(level, buffer);
        if (level.is_smoothed) {
            FOR_CELLS(cell, level.size) spare[cell] = steps.first_residual(values, cell);
            __syncthreads();
        }
        FOR_CELLS(cell, level.coarse_size) values[level.size + cell] = steps.restricted(level.is_smoothed ? spare : values, cell);
        __syncthreads();
    }
    for (int number = count - 1; number >= 0; values -= number ? levels[number - 1].size : 0, --number) {
        const Level level = levels[number];
        const Steps steps(level, buffer);
        const double* correction = number + 1 < count ? values + level.size : nullptr;
        FOR_CELLS(cell, level.size) (level.is_smoothed ? spare : values)[cell] = steps.corrected(values, correction, cell);
        __syncthreads();
        if (level.is_smoothed) {
            FOR_CELLS(cell, level.size) values[cell] = steps.last_step(values, spare, cell);
            __syncthreads();
        }
    }
}
