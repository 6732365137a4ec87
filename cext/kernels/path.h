/* All the kernels at one WIDTH, gathered in the table PATH. Each .c file compiles this for its own CPU. */
#include "simd.h"
#include "tape.h"
#include "vmath.h"
#include "random.h"
#include "families.h"
#include "density.h"
#include "sums.h"
#include "proposal.h"
#include "ahead.h"
#include "phases.h"
#include "summed_phases.h"
#include "lines.h"
#include "flow.h"

const Kernels PATH = {PATH_NAME, uniforms, normals, quadratic, likelihood, fill_sums, slopes, sweep_lines, flow};
