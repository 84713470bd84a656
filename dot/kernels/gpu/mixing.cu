// What Anderson mixing does to one bin, as in history.py. The caller defines KEPT, the type of a history.

#define SMALLEST 1e-18
#define LARGEST 1e18

__device__ inline KEPT clipped(double value) { return (KEPT)fmin(fmax(value, -LARGEST), LARGEST); }

// A step as it is remembered.
__device__ inline KEPT remembered(double step) { return is_finite(step) && fabs(step) > SMALLEST ? clipped(step) : 0; }

// Returns a bin's move, which it keeps in `slot` unless that is -1. `past` is the bin's entry in the first slot.
__device__ inline double mixed_move(KEPT* past, Index slot_size, const double* weights, int slots, int slot, double move) {
    for (int other = 0; other < slots; ++other)
        if (weights[other] != 0) move += weights[other] * past[other * slot_size];
    if (slot >= 0) past[slot * slot_size] = clipped(move);
    return move;
}

// The sum that `step` would bring to a mass with this logarithm. The difference is not a number on an empty bin.
__device__ inline double sum_before(double step, double log_mass) {
    return log_mass - step > NOTHING ? exp(fmin(log_mass - step, LARGEST_LOG)) : 0;
}
