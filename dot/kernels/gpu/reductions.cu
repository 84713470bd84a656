// What a pass over pairs of points keeps for one output, while it visits the inputs. The caller defines MODE and REAL.
//
// A level is an input's value less its cost. For a sum it is a binary logarithm, and otherwise it is as it was given.

#define IS_A_SUM (MODE == LOGSUMEXP || MODE == MEAN_COST)
#define UNIT (IS_A_SUM ? LOG2_E : 1.0)  // of the levels
#define FEW 8  // moves that CHEAPEST keeps

#if MODE == CHEAPEST

// The best few inputs, best first.
struct Reduction {
    REAL levels[FEW], costs[FEW];
    int inputs[FEW];

    __device__ Reduction() {
#pragma unroll
        for (int rank = 0; rank < FEW; ++rank) levels[rank] = NOTHING, costs[rank] = -NOTHING, inputs[rank] = 0;
    }

    __device__ REAL floor(REAL slack) const { return fmax(levels[FEW - 1], levels[0] - slack); }

    __device__ void enter(REAL level, REAL cost, int input) {
        if (!(level > levels[FEW - 1])) return;
#pragma unroll
        for (int rank = FEW - 1; rank >= 0; --rank) {
            const int before = max(rank - 1, 0);
            if (rank && level > levels[before]) levels[rank] = levels[before], costs[rank] = costs[before], inputs[rank] = inputs[before];
            else if (level > levels[rank]) levels[rank] = level, costs[rank] = cost, inputs[rank] = input;
        }
    }

    template <int COUNT> __device__ void add(const REAL (&found)[COUNT], const REAL (&spent)[COUNT], int first, REAL) {
#pragma unroll
        for (int t = 0; t < COUNT; ++t) enter(found[t], spent[t], first + t);
    }

    __device__ void join(const Reduction& other) { for (int rank = 0; rank < FEW; ++rank) enter(other.levels[rank], other.costs[rank], other.inputs[rank]); }

    // `out` is a table of cheapest.py.
    __device__ void write(double* out, Index, Index i, Index size, const Index* input_order, double) const {
#pragma unroll
        for (int rank = 0; rank < FEW; ++rank) {
            out[i * FEW + rank] = -levels[rank], out[(size + i) * FEW + rank] = costs[rank];
            out[(2 * size + i) * FEW + rank] = input_order && levels[rank] > NOTHING ? input_order[inputs[rank]] : inputs[rank];
        }
    }
};

#else

// The highest level, and relative to that the sum of the terms, and of the terms times their costs.
struct Reduction {
    REAL top = IS_A_SUM ? (sizeof(REAL) == 4 ? -3e38 : -1e308) : NOTHING, total = 0, spent = 0;

    __device__ REAL floor(REAL slack) const { return top - slack; }

    __device__ void raise(REAL level) {
        if (!(level > top)) return;
        const REAL kept = IS_A_SUM ? power_of_two(top - level) : 0;
        total *= kept, spent *= kept, top = level;
    }

    template <int COUNT> __device__ void add(const REAL (&levels)[COUNT], const REAL (&costs)[COUNT], int, REAL slack) {
        REAL highest = levels[0];
#pragma unroll
        for (int t = 1; t < COUNT; ++t) highest = fmax(highest, levels[t]);
        raise(highest);
        if (!IS_A_SUM || (sizeof(REAL) == 8 && !(highest > top - slack))) return;
#pragma unroll
        for (int t = 0; t < COUNT; ++t) {
            if (sizeof(REAL) == 8 && !(levels[t] > top - slack)) continue;  // in single precision the test takes as long
            const REAL term = power_of_two(levels[t] - top);
            total += term;
            if (MODE == MEAN_COST) spent += term * costs[t];
        }
    }

    __device__ void join(const Reduction& other) {
        raise(other.top);
        const REAL scale = IS_A_SUM ? power_of_two(other.top - top) : 0;
        total += scale * other.total, spent += scale * other.spent;
    }

    // `out` is (rows, 1 or 2, size). `shift` is what all levels of this output lack.
    __device__ void write(double* out, Index row, Index i, Index size, const Index*, double shift) const {
        out += row * (MODE == MEAN_COST ? 2 : 1) * size + i;
        out[0] = !IS_A_SUM ? top : total > 0 ? (top + shift + log2((double)total)) * LN_2 : NOTHING;
        if (MODE == MEAN_COST) out[size] = total > 0 ? spent / total : 0;
    }
};

#endif

// Joins the reductions over the runs of inputs, (splits, rows, size). The orders are those of sorted points.
extern "C" __global__ void merge(
    const Reduction* __restrict__ parts, double* __restrict__ out, Index rows, Index size, Index splits,
    const Index* output_order, const Index* input_order, const double* shifts)
{
    const Index output = thread_number(), i = output % size;
    if (output >= rows * size) return;
    Reduction all = parts[output];
    for (Index split = 1; split < splits; ++split) all.join(parts[split * rows * size + output]);
    all.write(out, output / size, output_order ? output_order[i] : i, size, input_order, shifts ? shifts[i] : 0);
}
