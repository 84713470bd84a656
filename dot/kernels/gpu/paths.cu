// The lengths of the shortest paths between all vertices of a graph, by the method of Bellman and Ford. A block takes
// 32 sources, one for each lane. In each round its warps renew the vertices that have a neighbour that was renewed.

extern "C" __global__ void __launch_bounds__(1024) all_paths(
    const Index* __restrict__ firsts, const int* __restrict__ targets, const double* __restrict__ lengths,
    const bool* __restrict__ is_open, Index size, Index first_source, Index power, char* all_marks, double* costs)
{
    __shared__ int rounds_needed;
    const Index source = first_source + blockIdx.x * WARP + lane_number();
    const int warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    const bool has_source = source < size && is_open[source];
    volatile double* own = costs + least(source, size - 1);  // a vertex's row is `size` further on
    char* marks = all_marks + 2 * blockIdx.x * size;
    const auto mark_around = [&](Index vertex, int round) {
        for (Index arc = firsts[vertex] + lane_number(); arc < firsts[vertex + 1]; arc += WARP) marks[round % 2 * size + targets[arc]] = 1;
    };
    for (Index vertex = threadIdx.x; vertex < 2 * size; vertex += blockDim.x) marks[vertex] = 0;
    for (Index vertex = warp; vertex < size && source < size; vertex += warps)
        own[vertex * size] = has_source && vertex == source ? 0 : -NOTHING;
    if (threadIdx.x == 0) rounds_needed = 1;
    __syncthreads();
    for (Index vertex = source - lane_number() + warp; vertex < least(source - lane_number() + WARP, size); vertex += warps)
        mark_around(vertex, 0);

    for (int round = 0;; ++round) {
        __syncthreads();
        if (round == rounds_needed) break;
        __syncthreads();
        bool has_renewed = false;
        for (Index first = warp * WARP; first < size; first += warps * WARP) {
            char* mark = marks + round % 2 * size + first + lane_number();
            const bool is_marked = first + lane_number() < size && *mark;
            if (is_marked) *mark = 0;
            for (unsigned waiting = __ballot_sync(ALL_LANES, is_marked); waiting; waiting &= waiting - 1) {
                const Index vertex = first + __ffs(waiting) - 1;
                const double before = has_source ? own[vertex * size] : 0;
                double shortest = before;
#pragma unroll 4
                for (Index arc = firsts[vertex]; arc < firsts[vertex + 1]; ++arc)
                    shortest = fmin(shortest, own[targets[arc] * size] + lengths[arc]);
                if (shortest < before) own[vertex * size] = shortest;
                if (__any_sync(ALL_LANES, shortest < before)) mark_around(vertex, round + 1), has_renewed = true;
            }
        }
        if (has_renewed && lane_number() == 0) atomicMax(&rounds_needed, round + 2);
    }
    for (Index vertex = warp; vertex < size && source < size && power == 2; vertex += warps)
        own[vertex * size] = own[vertex * size] * own[vertex * size];
}
