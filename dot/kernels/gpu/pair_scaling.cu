// Sinkhorn's method for many small pairs, as in pair_scaling.py. One block solves one pair, in shared memory.
// The caller defines IS_BALANCED.
//
// Potentials are binary logarithms. Coordinates are scaled so that an entry of the plan is 2^(u + v - cost).

#include "small_pairs.cu"
#include "relaxation.cu"

enum { REG, LAST_REG, TARGET, BUDGET, RELAXATION, IS_ROUGH, STATE_SIZE };

struct Rules { double row_rho, column_rho, span, most_relaxed, stage_ratio, stage_target; };

template <typename T> struct __align__(16) Bin { T place[3], potential; };

// kl(x | 1), from ln x.
__device__ inline double excess(double log_ratio) {
    if (fabs(log_ratio) < 1e-4) return log_ratio * log_ratio * (1 / 2.0 + log_ratio * (1 / 3.0 + log_ratio / 8));
    return log_ratio * exp(log_ratio) - expm1(log_ratio);
}

// One measure of the pair. A thread owns the same bins throughout, so it needs no barrier to read what it wrote.
struct Side {
    Measure measure;
    double rho;
    void* bins;  // of one precision at a time
    double *log_masses, *log_sums, *spare;
    const double* costs;  // from all bins of the other side to these, unless they are computed

    template <typename T> __device__ Bin<T>& bin(int number) const { return ((Bin<T>*)bins)[number]; }
};

#define FOR_OWN(i, side) for (int i = threadIdx.x; i < (side).measure.size; i += blockDim.x)

template <typename T> struct Scaling {
    Side rows, columns;
    double reg;

    __device__ T sharpness() const { return (T)(LOG2_E / reg); }
    __device__ T softness(const Side& side) const { return (T)(reg / side.rho); }

    // `potentials` is in units of the cost, without half the logarithms of the masses.
    __device__ void load(const double* potentials) const {
        const double shrink = POWER == 2 ? sqrt(LOG2_E / reg) : LOG2_E / reg;
        const auto place = [&](const Side& side, int i, double potential) {
            for (int axis = 0; axis < AXES; ++axis) {
                const double origin = sizeof(T) == 4 ? rows.measure.coordinate(0, axis) : 0;
                side.bin<T>(i).place[axis] = (T)((side.measure.coordinate(i, axis) - origin) * (sizeof(T) == 4 ? shrink : 1));
            }
            side.bin<T>(i).potential = (T)potential;
        };
        __syncthreads();
        FOR_OWN(i, rows) place(rows, i, NOTHING);
        FOR_OWN(j, columns) place(columns, j, potentials[j] * (LOG2_E / reg) + columns.log_masses[j] / 2);
        __syncthreads();
    }

    __device__ void store(double* potentials) const {
        double mean = 0;
        FOR_OWN(j, columns) mean += columns.bin<T>(j).potential * columns.measure.masses[j];
        mean = over_block(mean, Add());
        FOR_OWN(j, columns) potentials[j] = (columns.bin<T>(j).potential - columns.log_masses[j] / 2 - mean) * (LN_2 * reg);
    }

    // Calls visit(j, cost, level) for all bins j of the other side. In double precision that is the true cost.
    template <typename Visit> __device__ void along(const Side& own, int i, const Side& other, T shift, Visit visit) const {
        const Bin<T> here = own.bin<T>(i);
        const T factor = AXES && sizeof(T) == 4 ? 1 : sharpness();
#pragma unroll 4
        for (int j = 0; j < other.measure.size; ++j) {
            const Bin<T> there = other.bin<T>(j);
            Move<T> move;
            for (int axis = 0; axis < AXES; ++axis) move.add(here.place[axis] - there.place[axis]);
            const T cost = AXES ? move.cost() : (T)own.costs[j * own.measure.size + i];
            visit(j, cost, there.potential + shift - cost * factor);
        }
    }

    // The old potential keeps the sum in range. Where there is none yet, or it fails to, the largest term does.
    __device__ T log_sum(const Side& own, int i, const Side& other) const {
        T shift = own.bin<T>(i).potential - (T)own.log_masses[i], total = 0;
        const auto add = [&](int, T, T level) { total += power_of_two(level); };
        if (shift > (T)NOTHING) along(own, i, other, shift, add);
        if (!(total > (T)1e-20 && total < (T)1e20)) {
            T top = (T)NOTHING;
            along(own, i, other, 0, [&](int, T, T level) { top = fmax(top, level); });
            shift = -top, total = 0;
            along(own, i, other, shift, add);
        }
        return binary_log(total) - shift;
    }

    // Fills the side's `log_sums`, and `spare` with its fitted potential. Returns this thread's part of the error.
    __device__ T fit(const Side& own, const Side& other) const {
        FOR_OWN(i, own) own.log_sums[i] = log_sum(own, i, other);
        T kept = 1, shift = 0, error = 0;
        if (!IS_BALANCED && softness(own) > 0) {  // the shift gives the fitted sums a total of one
            kept = 1 / (1 + softness(own));
            const auto level = [&](int i) { return (T)own.log_masses[i] * kept + (T)own.log_sums[i] * (1 - kept); };
            T top = (T)NOTHING, total = 0;
            FOR_OWN(i, own) top = fmax(top, level(i));
            top = over_block(top, Max());
            FOR_OWN(i, own) total += power_of_two(level(i) - top);
            shift = -top - binary_log(over_block(total, Add()));
        }
        FOR_OWN(i, own) {
            const T log_sum = (T)own.log_sums[i], fitted = ((T)own.log_masses[i] - log_sum) * kept + shift;
            own.spare[i] = fitted;
            error += fabs(power_of_two(fmin(own.bin<T>(i).potential + log_sum, (T)64)) - power_of_two(fitted + log_sum));
        }
        return error;
    }

    __device__ void relax(const Side& side, T relaxation) const {
        FOR_OWN(i, side) {
            const T fitted = (T)side.spare[i], step = fitted - side.bin<T>(i).potential;
            const T beyond = relaxation ? binary_log(1 + relaxation * (1 - power_of_two(-fabs(step)))) : 0;
            side.bin<T>(i).potential = fitted + copysign(beyond, step);
        }
        __syncthreads();
    }

    // The marginal error that rounding leaves, for the potentials as they are.
    __device__ T rounding() const {
        T size = 0;
        FOR_OWN(i, rows) size += fabs(rows.bin<T>(i).potential) * (T)rows.measure.masses[i];
        FOR_OWN(j, columns) size += fabs(columns.bin<T>(j).potential) * (T)columns.measure.masses[j];
        return (T)1e-5 + (T)5e-7 * over_block(size, Add());
    }

    // Returns whether the error has reached `target`. If not, either the budget or this precision is used up.
    __device__ bool iterate(float target, int& budget, float& relaxed_by, float most_relaxed) const {
        float earlier = 0, floor = 0;
        for (int iteration = 0, since = 0, due = 1; budget > 0; ++iteration) {
            --budget;
            const T relaxation = iteration ? relaxed_by : 0;
            const T row_error = fit(rows, columns);
            relax(rows, relaxation);
            if (sizeof(T) == 4 && iteration % 16 == 0) floor = rounding();
            const float error = over_block((float)(fit(columns, rows) + relaxation * row_error), Add());
            if (!(error > fmaxf(target, floor)) || floor > 0.1f) return target >= floor && floor <= 0.1f;
            relax(columns, relaxation);
            if (iteration < due) continue;
            const float rate = since ? fminf(powf(error / earlier, 1.0f / (iteration - since)), 1) : 0;
            if (since) relaxed_by = next_relaxation(relaxed_by, rate, most_relaxed);
            earlier = error, since = iteration, due = iteration + max(3, (int)(2 / (1 - relaxed_by)));
        }
        return false;
    }
};

// Both bounds, in double precision and on the true costs.
struct Bounds : Scaling<double> {
    __device__ double& potential(const Side& side, int i) const { return side.bin<double>(i).potential; }

    // A side's term of the dual objective, which is the soft mean of soft_mean.py, and the size of its terms.
    template <typename Value> __device__ double dual(const Side& side, Value value, double softness, double& size) const {
        double mean = 0, sizes = 0;
        if (IS_BALANCED || softness == 0) {
            FOR_OWN(i, side) mean += side.measure.masses[i] * value(i);
            mean = over_block(mean, Add());
        } else {
            double low = -NOTHING, total = 0, lacking = 0;
            FOR_OWN(i, side) low = fmin(low, value(i));
            low = over_block(low, Min());
            FOR_OWN(i, side) {
                total += side.measure.masses[i] * exp(softness * (low - value(i)));
                lacking += side.measure.masses[i] * expm1(softness * (low - value(i)));
            }
            total = over_block(total, Add()), lacking = over_block(lacking, Add());
            mean = low - (total < 0.5 ? log(total) : log1p(lacking)) / softness;
        }
        FOR_OWN(i, side) sizes += fabs(value(i)) * side.measure.masses[i] * (IS_BALANCED ? 1 : exp(softness * (mean - value(i))));
        size += over_block(sizes, Add());
        return mean;
    }

    // Turns the fitted potential in `spare` into the logarithms of the sums that go with it. Returns their penalty.
    __device__ double targets(const Side& side) const {
        double size = 0, penalty = 0;
        const double soft = IS_BALANCED ? 0 : softness(side);
        const double mean = soft ? dual(side, [&](int i) { return side.spare[i] * LN_2; }, soft, size) : 0;
        FOR_OWN(i, side) {
            const double log_ratio = soft ? soft * (mean - side.spare[i] * LN_2) : 0;
            side.spare[i] = side.log_masses[i] + log_ratio * LOG2_E;
            penalty += side.measure.masses[i] * excess(log_ratio);
        }
        return soft ? side.rho * over_block(penalty, Add()) : 0;
    }

    __device__ void c_transform(const Side& own, const Side& other) const {
        FOR_OWN(i, own) {
            double low = -NOTHING;
            along(own, i, other, 0, [&](int j, double cost, double) { low = fmin(low, cost - other.log_sums[j]); });
            own.log_sums[i] = low;
        }
        __syncthreads();
    }

    // `out` gets what REPORTED names in pair_scaling.py.
    __device__ void certify(double span, double* out) const {
        fit(rows, columns);
        relax(rows, 0);
        const double error = over_block(fit(columns, rows), Add());
        double potential_size = 0, size = 0;
        const double objective = dual(rows, [&](int i) { return potential(rows, i) * LN_2; }, softness(rows), potential_size)
            + dual(columns, [&](int j) { return potential(columns, j) * LN_2; }, softness(columns), potential_size);
        const double row_penalty = targets(rows);
        double column_penalty = targets(columns);
        if (!IS_BALANCED && softness(columns) > 0) {  // the columns may stay as they are, if that is cheaper than mending them
            double penalty = 0;
            FOR_OWN(j, columns) {
                const double log_ratio = (potential(columns, j) + columns.log_sums[j] - columns.log_masses[j]) * LN_2;
                penalty += columns.rho * columns.measure.masses[j] * excess(log_ratio);
            }
            penalty = over_block(penalty, Add());
            if (penalty - column_penalty < error * span / 20) {
                column_penalty = penalty;
                FOR_OWN(j, columns) columns.spare[j] = potential(columns, j) + columns.log_sums[j];
            }
        }

        // From here the columns' `spare` has the mass that each lacks, and their `log_sums` the untrimmed potential.
        double missing = 0, kept = 0, patch = 0, row_room = 0;
        FOR_OWN(j, columns) {
            const double v = potential(columns, j), log_sum = columns.log_sums[j], target = columns.spare[j];
            potential(columns, j) = fmin(v, target - log_sum);
            missing += columns.spare[j] = fmax(exp2(target) - exp2(potential(columns, j) + log_sum), 0.0);
            columns.log_sums[j] = v * (LN_2 * reg);
        }
        missing = over_block(missing, Add());
        FOR_OWN(i, rows) {
            double total = 0, to_room = 0, low = -NOTHING;
            along(rows, i, columns, potential(rows, i), [&](int j, double cost, double level) {
                const double entry = exp2(level);
                total += entry, kept += entry * cost, to_room += columns.spare[j] * cost;
                low = fmin(low, cost - columns.log_sums[j]);
            });
            const double lacking = fmax(exp2(rows.spare[i]) - total, 0.0);
            patch += lacking * to_room, row_room += lacking, rows.log_sums[i] = low;
        }
        kept = over_block(kept, Add());
        patch = over_block(patch, Add()) / fmax(over_block(row_room, Add()), 1e-300);
        c_transform(columns, rows);
        const double least = dual(rows, [&](int i) { return rows.log_sums[i]; }, 1 / rows.rho, size)
            + dual(columns, [&](int j) { return columns.log_sums[j]; }, 1 / columns.rho, size);
        if (threadIdx.x) return;
        out[0] = kept, out[1] = patch, out[2] = missing, out[3] = row_penalty + column_penalty, out[4] = potential_size;
        out[5] = error, out[6] = reg * objective, out[7] = least, out[8] = size;
    }
};

// `slots` says which row of `all_potentials` is each pair's.
extern "C" __global__ void __launch_bounds__(256, 3) advance_pairs(
    Batch batch, Rules rules, double* states, const Index* slots, double* all_potentials, Index width, double* out)
{
    extern __shared__ __align__(16) double shared[];
    __shared__ int number;
    const int capacity = (int)batch.capacity;
    double* vectors = shared + 4 * capacity;
    double* scratch = batch.scratch + blockIdx.x * batch.scratch_size;
    for (;;) {
        __syncthreads();
        if (threadIdx.x == 0) number = atomicAdd(batch.taken, 1);
        __syncthreads();
        if (number >= batch.count) return;
        const Measure x(batch.left, batch.pairs[2 * number]), y(batch.right, batch.pairs[2 * number + 1]);
        const int n = x.size, k = y.size;
        const Side rows = {x, rules.row_rho, shared, vectors, vectors + capacity, vectors + 2 * capacity, scratch};
        const Side columns = {y, rules.column_rho, shared + 4 * n, rows.log_masses + n, rows.log_sums + n, rows.spare + n, scratch + n * k};
        if (!AXES) for_all_costs(batch, x, y, [&](int i, int j, double cost) { scratch[j * n + i] = scratch[n * k + i * k + j] = cost; });
        FOR_OWN(i, rows) rows.log_masses[i] = log2(x.masses[i]);
        FOR_OWN(j, columns) columns.log_masses[j] = log2(y.masses[j]);

        double* state = states + STATE_SIZE * number;
        double* potentials = all_potentials + slots[number] * width;
        double reg = state[REG];
        float relaxation = (float)state[RELAXATION];
        int budget = (int)state[BUDGET];
        bool is_rough = state[IS_ROUGH] && rules.span < 1e12 * state[LAST_REG] && 1e-30 < state[LAST_REG] && rules.span < 1e30;
        const auto reaches = [&](auto scaling, double target) {
            scaling.load(potentials);
            const bool has_reached = scaling.iterate((float)target, budget, relaxation, (float)rules.most_relaxed);
            scaling.store(potentials);
            return has_reached;
        };
        for (;; reg = fmax(reg / rules.stage_ratio, state[LAST_REG])) {
            const bool is_last = reg <= state[LAST_REG];
            const double target = is_last ? state[TARGET] : fmax(state[TARGET], rules.stage_target);
            if (is_rough && !reaches(Scaling<float>{rows, columns, reg}, target)) is_rough = budget == 0;
            if (!is_rough) reaches(Scaling<double>{rows, columns, reg}, target);
            if (is_last || budget == 0) break;
        }
        const Bounds bounds = {{rows, columns, reg}};
        bounds.load(potentials);
        bounds.certify(rules.span, out + 9 * number);
        if (threadIdx.x == 0) state[REG] = reg, state[BUDGET] -= budget, state[RELAXATION] = relaxation, state[IS_ROUGH] = is_rough;
    }
}
