/* The kernels in plain C, for any CPU, and the choice among the paths. */
#define WIDTH 1
#define PATH portable_kernels
#define PATH_NAME "portable"
#include "path.h"
#include "sequential.h"

#if defined(__x86_64__) && defined(__GNUC__)
extern const Kernels avx2_kernels, avx512_kernels;
#endif

double fill_sums(const Rows *rows, double *means) {
    double *sums = means + rows->sum_offset, value = 0;
    for (int64_t k = 0; k < rows->sums; k++) sums[k] = 0;
    for (int64_t i = 0; i < (rows->sums ? rows->size : 0); i++)
        for (int64_t e = rows->shares.start[i]; e < rows->shares.start[i + 1]; e++)
            sums[rows->shares.index[e]] += rows->shares.weight[e] * means[rows->offset + i];
    for (int64_t k = 0; k < rows->sums; k++) value += rows->sum_count[k] * log(sums[k]);
    return value;
}

const Kernels *kernels_for(int path) {
#if defined(__x86_64__) && defined(__GNUC__)
    const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (path == 1 && avx2) return &avx2_kernels;
    if (path == 2 && avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return &avx512_kernels;
#endif
    return path == 0 ? &portable_kernels : NULL;
}
