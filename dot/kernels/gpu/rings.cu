// The smoother of multigrid on a globe. Near the poles a ring's cells are far closer to each other than to the next
// ring's, so each step solves along whole rings, by parallel cyclic reduction. A block takes one ring of one row.

#define DAMPING 0.8
#define REDUCTIONS 14  // after which cells are coupled only 2^14 steps apart, where diffusion has died away

struct Equation { double west, own, east, source; };

// `out` gets what is left of the sources by `x`; or if there is `scratch`, the next x. Without `x`, that is zero.
extern "C" __global__ void smooth_rings(
    const double* __restrict__ mass, const double* __restrict__ variances,  // (rings, 2): to the next ring, and along
    Index rings, Index width, Index wraps, double leak, const double* __restrict__ sources, const double* __restrict__ x,
    Equation* scratch, double* __restrict__ out)
{
    const int ring = (int)(blockIdx.x % rings), length = (int)width;
    const Index first = blockIdx.x * width;
    Equation *now = scratch + 2 * first, *next = now + width;
    mass += ring * width;
    for (int j = threadIdx.x; j < length; j += blockDim.x) {
        const double here = x ? x[first + j] : 0;
        Equation equation = {0, leak * mass[j], 0, sources[first + j] - leak * mass[j] * here};
        const auto join = [&](int other, double variance) {
            const double conductance = (mass[j] + mass[other]) * variance / 2;
            equation.own += conductance;
            if (x) equation.source += conductance * (x[first + other] - here);
            return conductance;
        };
        if (ring > 0) join(j - length, variances[2 * ring - 2]);
        if (ring + 1 < rings) join(j + length, variances[2 * ring]);
        if (length > 1 && (j > 0 || wraps)) equation.west = join((j + length - 1) % length, variances[2 * ring + 1]);
        if (length > 1 && (j + 1 < length || wraps)) equation.east = join((j + 1) % length, variances[2 * ring + 1]);
        if (scratch) now[j] = equation;
        else out[first + j] = equation.source;
    }
    if (!scratch) return;
    for (int turn = 0, reach = 1 % length; turn < REDUCTIONS; ++turn, reach = 2 * reach % length) {
        __syncthreads();
        for (int j = threadIdx.x; j < length; j += blockDim.x) {
            const Equation own = now[j], west = now[(j + length - reach) % length], east = now[(j + reach) % length];
            const double from_west = own.west / west.own, from_east = own.east / east.own;
            next[j] = {
                from_west * west.west, own.own - from_west * west.east - from_east * east.west, from_east * east.east,
                own.source + from_west * west.source + from_east * east.source,
            };
        }
        Equation* used = now;
        now = next, next = used;
    }
    for (int j = threadIdx.x; j < length; j += blockDim.x) out[first + j] = (x ? x[first + j] : 0) + DAMPING * now[j].source / now[j].own;
}
