// A whole iteration of a barycenter for small measures on a grid, as `_step` in solvers/barycenter/ibp.py. A block
// takes one measure at a time into shared memory, and adds its part to the block's own sums. The caller defines DEPTH.

#include "axis.cu"
#include "cycle.cu"
#include "mixing.cu"

#define SLOTS (2 * DEPTH - 1)

struct Grid { Axis axes[AXES]; };

// From the last iteration to this one. A measure without weight takes the plain step.
struct Mix {
    const double* weights[2];
    Index slot;
    const double* offset;
};

struct Correction {
    const Level* levels;
    Index count;  // 0 for no correction
    Index cells;
    const double* buffer;
    const double* damping;
};

// `sums` has a row for each block: the weighted sums of the log column sums, of the steps and of the potentials, and
// then those of the error, of the dual objective and of the products of the remembered steps.
extern "C" __global__ void __launch_bounds__(256, 3) whole_pass(
    const __grid_constant__ Grid grid, const __grid_constant__ Mix mix, Correction correction, double* __restrict__ v,
    KEPT* __restrict__ history, const double* __restrict__ log_mass, const double* __restrict__ weights,
    const double* __restrict__ log_barycenter, const double* __restrict__ barycenter, Index rows, Index size,
    Index slot, double* __restrict__ sums)
{
    extern __shared__ __align__(16) double shared[];
    double *steps = shared, *values = steps + size + size % 2, *space = values + size + size % 2;
    double error = 0, dual = 0, products[DEPTH][DEPTH] = {};
    sums += blockIdx.x * (3 * size + 2 + DEPTH * DEPTH);
    FOR_CELLS(j, size) sums[j] = sums[size + j] = sums[2 * size + j] = 0;

    for (Index row = blockIdx.x; row < rows; row += gridDim.x) {
        const double weight = weights[row];
        double* potential = v + row * size;
        KEPT* past = history + row * size;
        FOR_CELLS(j, size) {
            const double offset = mix.offset ? mix.offset[j] : 0;
            values[j] = potential[j] += mixed_move(past + j, rows * size, mix.weights[weight == 0], SLOTS, mix.slot, offset);
        }
#pragma unroll 1
        for (int sweep = 0; sweep < 2 * AXES; ++sweep) {  // first the rows' sums, and then the columns'
            FOR_CELLS(i, sweep == AXES ? size : 0) {
                const double own = log_mass[row * size + i], u = own - (is_finite(values[i]) ? values[i] : 0);
                if (weight != 0 && own > NOTHING) dual += weight * exp(own) * u;
                values[i] = u;
            }
            if (sweep % AXES == 0) __syncthreads();
            const Axis axis = grid.axes[sweep % AXES];
            Lines(axis, 0, (int)size / (int)axis.length, space).sweep(values, values);
            __syncthreads();
        }
        FOR_CELLS(j, size) {
            const double log_column = potential[j] + values[j], wanted = barycenter[j];
            steps[j] = log_barycenter[j] - log_column;
            const double found = sum_before(steps[j], log_barycenter[j]);
            values[j] = *correction.damping * (wanted - (wanted > 0 ? found : 0));
            if (weight == 0) continue;
            sums[j] += weight * log_column, sums[2 * size + j] += weight * potential[j];
            error += weight * fabs(found - wanted), dual += wanted > 0 ? weight * wanted * potential[j] : 0;
        }
        __syncthreads();
        cycle(correction.levels, correction.count, correction.buffer, values, values + correction.cells);
        FOR_CELLS(j, size) {
            const KEPT step = past[slot * rows * size + j] = remembered(steps[j] + (correction.count ? values[j] : 0));
            double all[DEPTH];
#pragma unroll
            for (int other = 0; other < DEPTH; ++other) all[other] = past[other * rows * size + j];
            sums[size + j] += weight * step;
#pragma unroll
            for (int pair = 0; pair < DEPTH * DEPTH; ++pair) {
                const int one = pair / DEPTH, other = pair % DEPTH;
                if (other <= one) products[one][other] += weight * barycenter[j] * all[one] * all[other];
            }
        }
    }

    error = over_block(error, Add()), dual = over_block(dual, Add());
    sums += 3 * size;
    if (threadIdx.x == 0) sums[0] = error, sums[1] = dual;
#pragma unroll
    for (int pair = 0; pair < DEPTH * DEPTH; ++pair) {
        const int one = pair / DEPTH, other = pair % DEPTH;
        if (other > one) continue;
        const double total = over_block(products[one][other], Add());
        if (threadIdx.x == 0) sums[2 + pair] = sums[2 + other * DEPTH + one] = total;
    }
}
