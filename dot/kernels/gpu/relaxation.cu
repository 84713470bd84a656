// How far a scaling method goes beyond its steps, as `next_relaxation` in kernels/pair_scaling.py.

__device__ inline float next_relaxation(float relaxation, float rate, float most) {
    if (rate < powf(relaxation, 0.8f)) return fmaxf(1 - 1.3f * (1 - relaxation), 0);
    if (!(rate > sqrtf(relaxation))) return relaxation;
    const float ratio = (rate + relaxation) / (1 + relaxation);
    const float best = 2 / (1 + sqrtf(fmaxf(1 - ratio * ratio / rate, 0))) - 1;
    return fminf(fminf(best, 1 - 0.6f * (1 - relaxation)), most);
}
