// What the solvers of many small pairs share. A block takes one pair after another, until none is left.
//
// The caller defines AXES. If that is not 0, the points have so many coordinates, and a cost is computed whenever it
// is needed. Otherwise a block first writes its pair's costs to its scratch space.

#include "formulas.cu"

#define HELD_AXES (AXES ? AXES : 1)

// Measures end to end, as `Ragged` in pair_loop.py.
struct Measures {
    const Index* starts;
    const double* points;  // (dimensions, total); or the bins' indices in the matrix
    const double* masses;
    Index total;
};

struct Batch {
    Measures left, right;
    Index dimensions;
    const double* matrix;
    Index matrix_columns;
    const int* pairs;  // (count, 2)
    Index count;
    int* taken;      // the number of pairs that blocks have begun
    Index capacity;  // the most bins of a pair, on both sides together
    double* scratch;
    Index scratch_size;  // of one block
};

struct Measure {
    const double* points;
    const double* masses;
    Index step;  // from one coordinate of a point to the next
    int size;

    __device__ Measure(const Measures& all, int number)
        : points(all.points + all.starts[number]), masses(all.masses + all.starts[number]), step(all.total),
          size((int)(all.starts[number + 1] - all.starts[number])) {}

    __device__ double coordinate(int bin, int axis) const { return points[axis * step + bin]; }
};

// Calls store(i, j, cost) for all costs of a pair. A lane has a few columns and many rows in its registers.
template <typename Store> __device__ void for_all_costs(const Batch& batch, Measure x, Measure y, Store store) {
    constexpr int HIGH = NORM == 2 || NORM == 1 || NORM == LONGEST ? 12 : 1, WIDE = 2;
    for (int top = threadIdx.x / WARP * HIGH; top < x.size; top += blockDim.x / WARP * HIGH) {
        for (int left = lane_number(); left < y.size; left += WIDE * WARP) {
            const int first = max(min(top, x.size - HIGH), 0);  // the last rows overlap those before them
            Move<double> moves[HIGH][WIDE];
#pragma unroll 2
            for (int axis = 0; axis < (IS_MATRIX ? 0 : batch.dimensions); ++axis) {
                double there[WIDE];
                for (int c = 0; c < WIDE; ++c) there[c] = y.coordinate(min(left + c * WARP, y.size - 1), axis);
#pragma unroll
                for (int r = 0; r < HIGH; ++r) {
                    const double here = x.coordinate(first + r, axis);  // the array is padded for this
                    for (int c = 0; c < WIDE; ++c) moves[r][c].add(here - there[c]);
                }
            }
#pragma unroll
            for (int r = 0; r < HIGH; ++r) {
                for (int c = 0; c < WIDE; ++c) {
                    const int i = first + r, j = left + c * WARP;
                    if (i < top || i >= x.size || j >= y.size) continue;
                    const Index entry = IS_MATRIX ? (Index)x.points[i] * batch.matrix_columns + (Index)y.points[j] : 0;
                    store(i, j, IS_MATRIX ? batch.matrix[entry] : moves[r][c].cost());
                }
            }
        }
    }
}
