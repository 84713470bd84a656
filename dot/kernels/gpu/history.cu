// The long vectors of Anderson mixing, as in history.py. The caller defines TERM, and for products SLOTS and DEPTH.

#include "mixing.cu"

enum { ERROR, EXPECTATION, DOT, LOG_TOTAL, PRODUCT, TOTAL };

extern "C" __global__ void advance(
    double* v, KEPT* history, const double* __restrict__ weights, const double* offset,
    Index rows, Index size, Index slots, Index slot)
{
    const unsigned blocks = (unsigned)((size + THREADS - 1) / THREADS), j = blockIdx.x % blocks * THREADS + threadIdx.x;
    const Index row = blockIdx.x / blocks, at = row * size + j;
    if (j < size) v[at] += mixed_move(history + at, rows * size, weights + row * slots, slots, slot, offset ? offset[j] : 0);
}

extern "C" __global__ void keep(const double* __restrict__ step, KEPT* __restrict__ kept, Index count)
{
    const Index at = thread_number();
    if (at < count) kept[at] = remembered(step[at]);
}

// For each run of rows, their weighted sum. A row of no weight may hold infinities. Without weights, each is one.
extern "C" __global__ void mean(
    const KEPT* __restrict__ values, const double* __restrict__ weights, double* __restrict__ out,
    Index rows, Index size, Index splits)
{
    const unsigned blocks = (unsigned)((size + THREADS - 1) / THREADS), j = blockIdx.x % blocks * THREADS + threadIdx.x;
    const Index split = blockIdx.x / blocks, length = (unsigned)(rows + splits - 1) / (unsigned)splits;
    if (j >= size) return;
    double total = 0;
#pragma unroll 4
    for (Index row = split * length; row < least((split + 1) * length, rows); ++row) {
        const double weight = weights ? weights[row] : 1, value = values[row * size + j];
        if (weight != 0) total += weight * value;
    }
    out[split * size + j] = total;
}

// Each block sums the terms of one run of one row. The host adds up the runs.
extern "C" __global__ void sums(
    const KEPT* __restrict__ values,  // (rows, size); for products, (DEPTH, rows, size)
    const double* __restrict__ mass, const double* __restrict__ log_mass,
    double* __restrict__ out,         // (rows, SLOTS, DEPTH, splits)
    Index rows, Index size, Index splits, Index mass_rows, Index first_slot)
{
    const Index split = blockIdx.x % splits, row = blockIdx.x / splits, shared = row % mass_rows * size;
    const Index first = size * split / splits + threadIdx.x, end = size * (split + 1) / splits;
    double totals[SLOTS][DEPTH] = {}, top = -1e308;
    values += row * size;
    if (TERM == LOG_TOTAL) {
        for (Index j = first; j < end; j += THREADS) top = fmax(top, (double)values[j]);
        top = over_block(top, Max());
    }
#pragma unroll 2
    for (Index j = first; j < end; j += THREADS) {
        const double value = values[j];
        const double weight = TERM == EXPECTATION ? exp(log_mass[shared + j]) : mass[shared + j];
        if (TERM == EXPECTATION || TERM == DOT) totals[0][0] += weight > 0 ? value * weight : 0;
        if (TERM == TOTAL) totals[0][0] += value;
        if (TERM == LOG_TOTAL) totals[0][0] += exp(value - top);
        if (TERM == ERROR) totals[0][0] += fabs(sum_before(value, log_mass[shared + j]) - weight);
#pragma unroll
        for (int slot = 0; slot < SLOTS * (TERM == PRODUCT); ++slot) {
            const double weighted = weight * values[(first_slot + slot) * rows * size + j];
#pragma unroll
            for (int other = 0; other < DEPTH; ++other) totals[slot][other] += weighted * values[other * rows * size + j];
        }
    }
#pragma unroll
    for (int number = 0; number < SLOTS * DEPTH; ++number) {
        const double total = over_block(totals[number / DEPTH][number % DEPTH], Add());
        if (threadIdx.x == 0) out[(row * SLOTS * DEPTH + number) * splits + split] = TERM == LOG_TOTAL ? top + log(total) : total;
    }
}
