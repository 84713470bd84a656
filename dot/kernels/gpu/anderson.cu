// What the host decides between two passes, for one problem: `next_weights` of anderson.py, and the safeguard of
// `Correction.is_setback`. The caller defines DEPTH.

#define SLOTS (2 * DEPTH - 1)
#define RIDGE 1e-10

// Sums that kernels have left in runs: (rows, numbers, splits). Each row counts `factor` times its weight, if it has one.
struct Term {
    const double* runs;
    const double* weights;
    Index rows, splits;
    double factor;

    __device__ double by_warp(int number, int numbers) const {
        double total = 0;
        for (Index at = lane_number(); at < rows * splits; at += WARP) {
            const double weight = weights ? weights[at / splits] : 1;
            if (weight != 0) total += weight * runs[(at / splits * numbers + number) * splits + at % splits];
        }
        return factor * over_warp(total, Add());
    }
};

struct Observed {
    Term merit[2], products[2];
    Term log_total;  // of the next barycenter, if there is one
    Index first_slot, slots;  // of the steps whose products are given
    double epsilon, noise;  // as in `Chosen`
};

// As `Loan` in anderson.py lays it out.
struct Mixing {
    double gram[DEPTH][DEPTH];
    double count, merit, radius;
    double weights[SLOTS];
    double damping, least_merit, has_failed;
    double log_total;
};

extern "C" __global__ void __launch_bounds__(1024) choose(Mixing* mixing, Observed seen, Index passes, Index is_guarded)
{
    __shared__ double system[DEPTH][DEPTH + 1], products[DEPTH * DEPTH];
    const int lane = lane_number(), numbers = (int)seen.slots * DEPTH;
    for (int number = threadIdx.x / WARP; number < numbers; number += blockDim.x / WARP) {
        const double product = seen.products[0].by_warp(number, numbers) + seen.products[1].by_warp(number, numbers);
        if (lane == 0) products[number] = product;
    }
    __syncthreads();
    if (threadIdx.x >= WARP) return;

    const double merit = seen.merit[0].by_warp(0, 1) + seen.merit[1].by_warp(0, 1);
    const double allowance = (fabs(merit) + 10) * seen.epsilon * 8 + seen.noise;
    double top = -1e308, total = 0;
    for (Index at = lane; at < seen.log_total.splits; at += WARP) top = fmax(top, seen.log_total.runs[at]);
    top = over_warp(top, Max());
    for (Index at = lane; at < seen.log_total.splits; at += WARP) total += exp(seen.log_total.runs[at] - top);
    total = over_warp(total, Add());

    const auto slot_of = [&](int age, int slots) { return (int)((passes - age + DEPTH * slots) % slots); };
    const double largest = over_warp(lane + 1 < DEPTH ? fabs(mixing->weights[DEPTH + lane]) : 0, Max());
    const bool was_mixed = mixing->count > 1;
    const bool is_setback = is_guarded && !mixing->has_failed && !(merit <= mixing->least_merit + allowance);
    const bool has_risen = was_mixed && !(merit <= mixing->merit + allowance);
    int count = is_setback || has_risen ? 0 : min((int)mixing->count + 1, DEPTH);
    double radius = mixing->radius;
    if (was_mixed) radius = count ? fmax(radius, 2 * largest) : fmax(largest / 4, 0.5);
    for (int side = 0; side < 2 && !is_setback; ++side) {
        for (int number = lane; number < numbers; number += WARP) {
            const int slot = (int)seen.first_slot + number / DEPTH, other = number % DEPTH;
            mixing->gram[side ? other : slot][side ? slot : other] = products[number];
        }
        __syncwarp();
    }

    // Lane i has the equation of the step of age i. The system is positive definite, so it needs no pivoting.
    for (int j = 0; j <= count && lane < count; ++j)
        system[lane][j] = j == count ? 1 : mixing->gram[slot_of(lane, DEPTH)][slot_of(j, DEPTH)] * (j == lane ? 1 + RIDGE : 1);
    for (int i = 0; i < count; ++i) {
        __syncwarp();
        if (lane == i || lane >= count) continue;
        const double factor = system[lane][i] / system[i][i];
        for (int j = 0; j <= count; ++j) system[lane][j] -= factor * system[i][j];
    }
    __syncwarp();
    double share = lane < count ? system[lane][count] / system[lane][lane] : 0;
    share /= over_warp(share, Add());
    if (!is_finite(__shfl_sync(ALL_LANES, share, 0))) count = min(count, 1);  // a singular system spoils them all
    double older = 0;  // the total share of the passes of at least this lane's age
    for (int age = count - 1; age > 0; --age) {
        const double own = __shfl_sync(ALL_LANES, share, age);
        if (lane && lane <= age) older += own;
    }
    older *= fmin(1.0, radius / over_warp(fabs(older), Max()));
    if (lane == 0 || (lane == 1 && has_risen)) older = 1;
    const double next = __shfl_sync(ALL_LANES, older, min(lane + 1, WARP - 1)) * (lane + 1 < DEPTH);

    if (lane < DEPTH) mixing->weights[slot_of(lane, DEPTH)] = is_setback ? 0 : older - next;
    if (lane && lane < DEPTH) mixing->weights[DEPTH + slot_of(lane, max(DEPTH - 1, 1))] = is_setback ? -(lane == 1) : -older;
    if (lane) return;
    mixing->count = count, mixing->radius = radius, mixing->log_total = top + log(total);
    if (count) mixing->merit = merit;
    mixing->has_failed = is_setback;
    if (is_setback) mixing->damping *= was_mixed ? sqrt(0.5) : 0.5;
    else if (is_guarded) mixing->least_merit = merit;
}
