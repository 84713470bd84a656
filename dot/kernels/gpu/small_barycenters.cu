// Many small barycenters on a grid, by the method of kernels/small_barycenters.py. A block takes one barycenter, and
// one of its measures at a time into shared memory. A thread always has the same bins. The caller defines AXES,
// DAMPING and MOST_RELAXED.

#include "axis.cu"
#include "relaxation.cu"

struct Grid { Axis axes[AXES]; };
struct State { double target, budget, relaxation, error; };

// `u` and `sums` are scratch, shaped like the potentials `v`.
extern "C" __global__ void __launch_bounds__(256, 3) advance_barycenters(
    const __grid_constant__ Grid grid, double* __restrict__ v, double* __restrict__ u, double* __restrict__ sums,
    const double* __restrict__ log_mass, const double* __restrict__ mass, const double* __restrict__ weights,
    const Index* __restrict__ starts, Index size, State* states)
{
    extern __shared__ __align__(16) double shared[];
    double *log_barycenter = shared, *values = log_barycenter + size + size % 2, *space = values + size + size % 2;
    const Index first = starts[blockIdx.x], last = starts[blockIdx.x + 1];
    State state = states[blockIdx.x];
    double earlier = 0;
    int made = 0, since = 0, due = 1;
    while (made < state.budget) {
        const int iteration = made++;
        const double relaxation = iteration ? state.relaxation : 0;
        double row_error = 0, error = 0, total = 0;
        FOR_CELLS(j, size) log_barycenter[j] = 0;
        for (Index row = first; row < last; ++row) {
            FOR_CELLS(j, size) values[j] = v[row * size + j];
#pragma unroll 1
            for (int sweep = 0; sweep < 2 * AXES; ++sweep) {  // first the rows' sums, and then the columns'
                FOR_CELLS(i, sweep == AXES ? size : 0) {
                    const Index at = row * size + i;
                    const double fitted = log_mass[at] - values[i];
                    const double step = log_mass[at] > NOTHING && relaxation > 0 ? fitted - u[at] : 0;
                    row_error += weights[row] * mass[at] * fabs(step);
                    values[i] = u[at] = fitted + relaxation * step / (1 + DAMPING * fabs(step));
                }
                if (sweep % AXES == 0) __syncthreads();
                const Axis axis = grid.axes[sweep % AXES];
                Lines(axis, 0, (int)size / (int)axis.length, space).sweep(values, values);
                __syncthreads();
            }
            FOR_CELLS(j, size) log_barycenter[j] += weights[row] * (sums[row * size + j] = values[j]);
        }
        FOR_CELLS(j, size) {
            const double barycenter = exp(log_barycenter[j]);
            double longest = 0;
            for (Index row = first, at = first * size + j; row < last; ++row, at += size) {
                sums[at] = log_barycenter[j] - sums[at] - v[at];
                error += weights[row] * barycenter * fabs(sums[at]);
                longest = fmax(longest, fabs(sums[at]));
            }
            total += barycenter;
            values[j] = 1 + relaxation / (1 + DAMPING * longest);
        }
        error = over_block(error, Add());
        error /= over_block(total, Add());
        state.error = error + relaxation * over_block(row_error, Add());
        if (state.error <= state.target) break;
        FOR_CELLS(j, size) {
            for (Index at = first * size + j; at < last * size; at += size) v[at] += values[j] * sums[at];
        }
        if (iteration == due) {
            if (since) {
                const double rate = fmin(pow(error / earlier, 1.0 / (iteration - since)), 1.0);
                state.relaxation = next_relaxation(relaxation, rate, MOST_RELAXED);
            }
            earlier = error, since = iteration, due = iteration + max(3, (int)(2 / (1 - state.relaxation)));
        }
    }
    state.budget = made;
    __syncthreads();  // all have read the state
    if (threadIdx.x == 0) states[blockIdx.x] = state;
}
