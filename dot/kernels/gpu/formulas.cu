// The named costs, as in formulas.py. The caller defines NORM, POWER and RADIUS. A NORM of 0 means a matrix.

#define LONGEST -1.0  // the norm that takes the longest step along any axis
#define IS_MATRIX (NORM == 0)

// The square of the angle whose sine has this square. A series serves for short arcs, which are most of those that count.
template <typename T> __device__ inline T squared_arcsine(T square) {
    if (square > (T)0.0625) {
        const T sine = sqrt(square), angle = asin(sine < (T)(1 - 5e-16) ? sine : (T)1);
        return angle * angle;
    }
    constexpr int TERMS = sizeof(T) == 8 ? 12 : 6;
    double coefficients[TERMS] = {1};
#pragma unroll
    for (int n = 1; n < TERMS; ++n) coefficients[n] = coefficients[n - 1] * (2.0 * n * n / ((n + 1) * (2 * n + 1)));
    T total = 0;
#pragma unroll
    for (int n = TERMS - 1; n >= 0; --n) total = total * square + (T)coefficients[n];
    return total * square;
}

// A move between two points, which is given one axis at a time.
template <typename T> struct Move {
    T total = 0;
    T longest = 0;  // for other norms, `total` is in units of this, so that no power overflows

    __device__ void add(T step) {
        const T size = fabs(step);
        if (NORM == 2) total += step * step;
        else if (NORM == 1) total += size;
        else if (NORM == LONGEST) total = fmax(total, size);
        else if (size > longest) total = total * pow(longest / size, (T)NORM) + 1, longest = size;
        else if (size > 0) total += pow(size / longest, (T)NORM);
    }

    __device__ T cost() const {
        if (NORM == 2) {
            const T scale = (T)(4 * RADIUS * RADIUS);
            const T square = RADIUS ? scale * squared_arcsine(total * (1 / scale)) : total;
            return POWER == 2 ? square : POWER == 1 ? sqrt(square) : pow(square, (T)(POWER / 2));
        }
        const T length = NORM == 1 || NORM == LONGEST ? total : longest * pow(total, (T)(1 / (NORM + IS_MATRIX)));
        return POWER == 1 ? length : POWER == 2 ? length * length : pow(length, (T)POWER);
    }
};
