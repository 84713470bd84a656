// The stencils of multigrid, as in stencils.py, but on all axes at once. The caller defines AXES.
// `shapes` has the lengths of the grid that is written, and then those of the grid that is read.

// The weight of one fine cell in one coarse cell, along an axis.
__device__ inline double share(Index fine, Index coarse, Index coarse_length) {
    const Index far = least(most(fine / 2 + 2 * (fine % 2) - 1, 0), coarse_length - 1);
    return 0.75 * (fine / 2 == coarse) + 0.25 * (far == coarse);
}

extern "C" __global__ void transfer(
    const double* __restrict__ values, double* __restrict__ out, const double* __restrict__ shapes,
    Index count, Index is_down)
{
    const Index at = thread_number();
    if (at >= count) return;
    Index cells[AXES], row = at, taps = 1;
    for (int axis = AXES - 1; axis >= 0; --axis) {
        cells[axis] = row % (Index)shapes[axis];
        row /= (Index)shapes[axis];
        if (shapes[axis] != shapes[AXES + axis]) taps *= is_down ? 4 : 2;
    }
    double total = 0;
    for (Index tap = 0; tap < taps; ++tap) {
        Index rest = tap, source = row;
        double weight = 1;
        for (int axis = 0; axis < AXES; ++axis) {
            const Index own = cells[axis], length = (Index)shapes[AXES + axis];
            Index cell = own;
            if (shapes[axis] != length) {
                const Index width = is_down ? 4 : 2;
                cell = (is_down ? 2 * own - 1 : (own + 1) / 2 - 1) + rest % width;
                rest /= width;
                if (cell < 0 || cell >= length) weight = 0;
                else weight *= is_down ? share(cell, own, (Index)shapes[axis]) : share(own, cell, length);
            }
            source = source * length + cell;
        }
        if (weight != 0) total += weight * values[source];
    }
    out[at] = total;
}

// sources - L x; or with `damping`, Jacobi's factor. `shapes` has the lengths, and then the variances.
extern "C" __global__ void residual(
    const double* __restrict__ mass, const double* __restrict__ x, const double* __restrict__ sources,
    double* __restrict__ out, const double* __restrict__ shapes, Index count, Index size, double damping)
{
    const Index at = thread_number();
    if (at >= count) return;
    const Index cell = at % size;
    double flow = 0, diagonal = 0;
    Index stride = 1;
    for (int axis = AXES - 1; axis >= 0; --axis) {
        const Index length = (Index)shapes[axis], place = cell / stride % length;
        for (int side = -1; side <= 1; side += 2) {
            if (place + side < 0 || place + side >= length) continue;
            const double conductance = (mass[cell] + mass[cell + side * stride]) * shapes[AXES + axis] / 2;
            flow += conductance * (x[at + side * stride] - x[at]);
            diagonal += conductance;
        }
        stride *= length;
    }
    out[at] = damping ? damping / diagonal : sources[at] + flow;
}
