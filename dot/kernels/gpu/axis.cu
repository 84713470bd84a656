// One axis of a pass over a grid, for a few whole lines that a block holds. The caller defines MODE, REAL and WHOLE.
//
// A number travels as a mantissa of type REAL and a binary exponent of type WHOLE, and so does the Gibbs kernel. A bin
// therefore takes one exp and one log, a term is a multiply-add, and single precision loses no more digits to large
// potentials than to small ones. WHOLE is int, or double where the costs over reg are beyond that. For the MAXIMUM it
// is double, and the exponent is the value itself.
//
// The inputs that come within `slack` of an output's best lie in a band, whose ends move only forwards with the
// output, since the cost is convex. So the middle output's band is found first, and each later one is searched for
// only between those of two neighbours. A line takes length * (log(length) + band) steps.

#define TILE 4           // inputs and outputs that a thread takes together
#define FEWEST_TILES 9   // of a line whose bands are searched for
#define IS_NARROW (sizeof(WHOLE) == 4)
#define EMPTY (IS_NARROW ? (WHOLE)-(1 << 30) : (WHOLE)NOTHING)

template <typename T> struct __align__(16) Four { T at[TILE]; };
struct Band { int first, last; };

struct Axis {
    // For each number of tiles from an input tile to an output tile, the kernel from 3 steps fewer to 4 steps more.
    const Four<WHOLE>* exponents;
    const Four<REAL>* mantissas;
    Index length, inner;  // a measure is seen as (outer, length, inner)
    double slack;
};

__device__ inline REAL whole_power(int exponent) {
    if (sizeof(REAL) == 4) return __int_as_float(max(exponent + 127, 0) << 23);
    return __hiloint2double(max(exponent + 1023, 0) << 20, 0);
}

__device__ inline REAL whole_power(double exponent) { return whole_power((int)fmax(exponent, -2000.0)); }

// Lines of one measure, in the space that `line_bytes` in grid.py counts.
struct Lines {
    Axis axis;
    int first, count, tiles, pitch;
    Four<WHOLE>* exponents;
    Four<REAL>* mantissas;
    Band* bands;

    __device__ Lines(const Axis& axis, int first, int count, void* space)
        : axis(axis), first(first), count(count), tiles(((int)axis.length + TILE - 1) / TILE), pitch(tiles | 1),
          exponents((Four<WHOLE>*)space), mantissas((Four<REAL>*)(exponents + count * pitch)),
          bands((Band*)(mantissas + (MODE == MAXIMUM ? 0 : count * pitch))) {}

    // Calls visit(line, place, origin) for so many places of each line. Neighbouring threads get neighbouring memory.
    template <typename Visit> __device__ void for_each(unsigned places, Visit visit) const {
        const unsigned inner = (unsigned)axis.inner, length = (unsigned)axis.length;
        for (unsigned item = threadIdx.x; item < places * count; item += blockDim.x) {
            if (inner == 1) {
                visit(item / places, item % places, (first + item / places) * length);
            } else {
                const unsigned line = first + item % count;
                visit(item % count, item / count, line / inner * length * inner + line % inner);
            }
        }
    }

    // Returns what was taken off the exponents. Those that are too far below the largest for an int cannot matter.
    __device__ double load(const double* values) const {
        const unsigned inner = (unsigned)axis.inner, length = (unsigned)axis.length;
        double offset = IS_NARROW ? -1e300 : 0;
        if (IS_NARROW) {
            for_each(length, [&](int, unsigned j, unsigned origin) { offset = fmax(offset, values[origin + j * inner]); });
            offset = rint(over_block(offset, Max()) * LOG2_E);
        }
        for_each(TILE * tiles, [&](int line, unsigned j, unsigned origin) {
            const double value = j < length ? values[origin + j * inner] : NOTHING;
            const double level = MODE == MAXIMUM ? value : value * LOG2_E, whole = MODE == MAXIMUM ? level : rint(level);
            const bool counts = whole - offset > (IS_NARROW ? -(1 << 29) : NOTHING);
            exponents[line * pitch + j / TILE].at[j % TILE] = counts ? (WHOLE)(whole - offset) : EMPTY;
            if (MODE != MAXIMUM)
                mantissas[line * pitch + j / TILE].at[j % TILE] = counts ? power_of_two((REAL)(level - whole)) : 0;
        });
        __syncthreads();
        return offset;
    }

    // The best exponent that an input tile offers to the first output of the tile `anchor`.
    __device__ WHOLE offer(int line, int anchor, int tile) const {
        const Four<WHOLE> own = exponents[line * pitch + tile], kernel = axis.exponents[2 * (anchor - tile)];
        WHOLE best = own.at[0] + kernel.at[TILE - 1];
        for (int c = 1; c < TILE; ++c) best = max(best, own.at[c] + kernel.at[TILE - 1 - c]);
        return best;
    }

    // Those of the first output of each tile, and of one beyond the last. While they are few, lanes share one.
    __device__ void find_bands() const {
        const int anchors = tiles + 1;
        for (int stride = 1 << 31 - __clz(anchors); stride; stride /= 2) {
            const int items = (anchors + stride) / (2 * stride) * count;
            int bits = 0;
            while (bits < 5 && items << bits + 1 <= blockDim.x) ++bits;
            const int width = 1 << bits;
            for (int base = 0; base < items; base += blockDim.x >> bits) {
                const int item = base + (threadIdx.x >> bits), line = item % count;
                const int anchor = (2 * (item / count) + 1) * stride - 1;
                Band* own = bands + line * anchors + anchor;
                const int from = item < items && anchor >= stride ? own[-stride].first : 0;
                const int to = item >= items ? -1 : anchor + stride < anchors ? own[stride].last : tiles - 1;
                const int start = from + (threadIdx.x & width - 1);
                WHOLE top = EMPTY;
                for (int tile = start; tile <= to; tile += width) top = max(top, offer(line, anchor, tile));
                top = over_warp(top, Max(), width);
                Band band = {to, from};
                for (int tile = start; tile <= to && top > EMPTY; tile += width) {
                    if (offer(line, anchor, tile) >= top - (WHOLE)axis.slack)
                        band.first = min(band.first, tile), band.last = tile;
                }
                band.last = over_warp(band.last, Max(), width);
                band.first = min(over_warp(band.first, Min(), width), band.last);
                if (item < items && start == from) *own = band;
            }
            __syncthreads();
        }
    }

    __device__ void sum(double offset, double* out) const {
        for_each(tiles, [&](int line, int output, unsigned origin) {
            const Band* own = bands + line * (tiles + 1) + output;
            const int from = tiles < FEWEST_TILES ? 0 : own[0].first, to = tiles < FEWEST_TILES ? tiles - 1 : own[1].last;
            WHOLE tops[TILE];
            REAL totals[TILE] = {};
            for (int r = 0; r < TILE; ++r) tops[r] = EMPTY;
            for (int tile = from; tile <= to; ++tile) {
                const Four<WHOLE> inputs = exponents[line * pitch + tile];
                const Four<WHOLE> kernel[2] = {axis.exponents[2 * (output - tile)], axis.exponents[2 * (output - tile) + 1]};
#pragma unroll
                for (int term = 0; term < TILE * TILE; ++term) {
                    const int r = term % TILE, c = term / TILE, step = r - c + TILE - 1;
                    tops[r] = max(tops[r], inputs.at[c] + kernel[step / TILE].at[step % TILE]);
                }
            }
            for (int tile = from; tile <= to && MODE != MAXIMUM; ++tile) {
                const Four<WHOLE> inputs = exponents[line * pitch + tile];
                const Four<REAL> weights = mantissas[line * pitch + tile];
                const Four<WHOLE> kernel[2] = {axis.exponents[2 * (output - tile)], axis.exponents[2 * (output - tile) + 1]};
                const Four<REAL> factors[2] = {axis.mantissas[2 * (output - tile)], axis.mantissas[2 * (output - tile) + 1]};
#pragma unroll
                for (int term = 0; term < TILE * TILE; ++term) {
                    const int r = term % TILE, c = term / TILE, step = r - c + TILE - 1;
                    const REAL scale = whole_power(inputs.at[c] + kernel[step / TILE].at[step % TILE] - tops[r]);
                    totals[r] += weights.at[c] * factors[step / TILE].at[step % TILE] * scale;
                }
            }
#pragma unroll
            for (int r = 0; r < TILE; ++r) {
                const unsigned i = TILE * output + r;
                const double level = MODE == MAXIMUM ? tops[r] : (tops[r] + offset + binary_log(totals[r])) * LN_2;
                if (i < axis.length) out[origin + i * (unsigned)axis.inner] = level;
            }
        });
    }

    // `out` may be `values`.
    __device__ void sweep(const double* values, double* out) const {
        const double offset = load(values);
        if (tiles >= FEWEST_TILES) find_bands();
        sum(offset, out);
    }
};
