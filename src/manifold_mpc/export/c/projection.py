"""The projection of runtime/moves.py as C. It computes in double, whatever the network does."""

import numpy as np

from manifold_mpc.export.c.layers import table
from manifold_mpc.export.c.tape import statements
from manifold_mpc.runtime import input_set
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.runtime.tape import Tape


def projection(move_set: InputSet, n_x: int) -> str:
    """`static int project(x, u, low, high)`, which returns whether the move is feasible."""
    (rows, numbers, _), n = move_set.weights.shape, len(move_set.centre)
    weights = move_set.weights.reshape(rows * numbers, -1)
    fill = statements(
        Tape(move_set.tape, move_set.constants, move_set.used, weights),
        [f"(double)x[{i}]" for i in range(n_x)],
        [f"q[{row}][{number}]" for row, number in np.ndindex(rows, numbers)],
    )
    tables = [table("double", name, getattr(move_set, name), False) for name in ("centre", "scale")]
    return _TEMPLATE.format(
        tables="\n".join(tables),
        rows=rows,
        n=n,
        numbers=numbers,
        bend="q[i][1 + N + j * N + k]" if numbers > 1 + n else "(0.0 * (i + j + k) * q[0][0])",
        quadratic=int(numbers > 1 + n),
        fill=fill,
        iterations=input_set.ITERATIONS,
        price=input_set.PRICE,
        far=input_set.FAR,
        kept=input_set.KEPT,
    )


_TEMPLATE = """
enum {{ LIMITS = {rows}, N = {n}, NUMBERS = {numbers} }};
enum {{ ALL = LIMITS + 2 * N + 1, QUADRATIC = {quadratic} }};

{tables}

/* Row i of q is c, b and any A of the constraint c + b'd + d'Ad <= 0. */
static double bend(double q[LIMITS][NUMBERS], int i, int j, int k)
{{
    return {bend};
}}

static double value_at(double q[LIMITS][NUMBERS], int i, const double *d, double *gradient)
{{
    double value = q[i][0];
    for (int j = 0; j < N; j++) {{
        double bent = 0;
        for (int k = 0; k < N * QUADRATIC; k++) bent += bend(q, i, j, k) * d[k];
        value += (q[i][1 + j] + bent) * d[j];
        gradient[j] = q[i][1 + j] + 2 * bent;
    }}
    return value;
}}

/* Minimizes |d|^2 / 2 + {price:g} t over w = (d, t), with each constraint at most t >= 0 and d
 * within its bounds, by at most {iterations} steps of a primal-dual interior-point method. */
static void nearest(double q[LIMITS][NUMBERS], const double *below, const double *above, double *w)
{{
    double factor[LIMITS], start[ALL], slack[ALL], dual[ALL], jacobian[ALL][N + 1] = {{{{0}}}};
    w[N] = 1;
    for (int i = 0; i < LIMITS; i++) {{
        double norm = 0;
        for (int j = 1; j < NUMBERS; j++) norm += q[i][j] * q[i][j];
        norm = sqrt(norm);
        factor[i] = norm > 1e-9 * fabs(q[i][0]) ? 1 / norm : 0;
        start[i] = factor[i] > 0 ? fmin(fmax(q[i][0] * factor[i], -{far:g}), {far:g}) : -1;
        jacobian[i][N] = -1;
        w[N] = fmax(w[N], 1 + start[i]);
    }}
    for (int j = 0; j < N; j++) {{
        w[j] = 0;
        start[LIMITS + j] = fmax(-above[j], -{far:g});
        start[LIMITS + N + j] = fmax(below[j], -{far:g});
        jacobian[LIMITS + j][j] = 1;
        jacobian[LIMITS + N + j][j] = -1;
    }}
    start[ALL - 1] = 0;
    jacobian[ALL - 1][N] = -1;
    for (int i = 0; i < ALL; i++) {{
        slack[i] = fmax(-start[i] - jacobian[i][N] * w[N], 1);
        dual[i] = {price:.1f} / (LIMITS + 1) / slack[i];
    }}
    for (int iteration = 0; iteration < {iterations}; iteration++) {{
        double matrix[N + 1][N + 1] = {{{{0}}}}, step[N + 1], least[N + 1], residual[ALL];
        double slack_step[ALL], dual_step[ALL], gap = 0, worst = 0, closing = 0.99;
        for (int j = 0; j < N; j++) {{
            matrix[j][j] = 1;
            step[j] = -w[j];
        }}
        step[N] = -{price:.1f};
        for (int i = 0; i < ALL; i++) gap += slack[i] * dual[i] / ALL;
        for (int i = 0; i < ALL; i++) {{
            residual[i] = start[i] + slack[i] + jacobian[i][N] * w[N];
            if (i < LIMITS) {{
                residual[i] += factor[i] * (value_at(q, i, w, jacobian[i]) - q[i][0]);
                for (int j = 0; j < N; j++) {{
                    jacobian[i][j] *= factor[i];
                    for (int k = 0; k < N * QUADRATIC; k++)
                        matrix[j][k] += 2 * dual[i] * factor[i] * bend(q, i, j, k);
                }}
            }} else {{
                for (int j = 0; j < N; j++) residual[i] += jacobian[i][j] * w[j];
            }}
            worst = fmax(worst, fabs(residual[i]));
            const double pulled = (0.1 * gap + dual[i] * residual[i]) / slack[i];
            const double weight = dual[i] / slack[i];
            for (int j = 0; j <= N; j++) {{
                step[j] -= jacobian[i][j] * pulled;
                for (int k = 0; k <= N; k++)
                    matrix[j][k] += weight * jacobian[i][j] * jacobian[i][k];
            }}
        }}
        for (int i = 0; i <= N; i++) least[i] = 1e-15 * matrix[i][i];
        for (int i = 0; i <= N; i++) {{
            if (!(matrix[i][i] > least[i])) matrix[i][i] = DBL_MAX / 1e8;
            for (int j = i + 1; j <= N; j++) {{
                const double share = matrix[j][i] / matrix[i][i];
                for (int k = 0; k <= N; k++) matrix[j][k] -= share * matrix[i][k];
                step[j] -= share * step[i];
            }}
        }}
        for (int i = N; i >= 0; i--) {{
            for (int k = i + 1; k <= N; k++) step[i] -= matrix[i][k] * step[k];
            step[i] /= matrix[i][i];
        }}
        for (int i = 0; i < ALL; i++) {{
            slack_step[i] = -residual[i];
            for (int j = 0; j <= N; j++) slack_step[i] -= jacobian[i][j] * step[j];
            dual_step[i] = (0.1 * gap - dual[i] * slack_step[i]) / slack[i] - dual[i];
            closing = fmax(closing, fmax(-slack_step[i] / slack[i], -dual_step[i] / dual[i]));
        }}
        for (int j = 0; j <= N; j++) w[j] += 0.99 / closing * step[j];
        for (int i = 0; i < ALL; i++) {{
            slack[i] += 0.99 / closing * slack_step[i];
            dual[i] += 0.99 / closing * dual_step[i];
        }}
        if (!(gap > 1e-10 || worst > 1e-9)) break;
    }}
}}

static int project(const float *x, float *u, const float *lowest, const float *highest)
{{
    double q[LIMITS][NUMBERS], d[N + 1], gradient[N], below[N], above[N], worst = -1;
    (void)x;
{fill}
    for (int j = 0; j < N; j++) d[j] = ((double)u[j] - centre[j]) / scale[j];
    for (int i = 0; i < LIMITS; i++) {{ /* from here on, d counts from the network's move */
        q[i][0] = value_at(q, i, d, gradient);
        if (!finite_double(q[i][0])) return 0;
        for (int j = 0; j < N; j++) q[i][1 + j] = gradient[j];
        worst = fmax(worst, q[i][0]);
    }}
    if (worst <= 0) return 1;
    for (int j = 0; j < N; j++) {{
        below[j] = ((double)lowest[j] - (double)u[j]) / scale[j];
        above[j] = ((double)highest[j] - (double)u[j]) / scale[j];
    }}
    nearest(q, below, above, d);
    for (int j = 0; j < N; j++) {{
        d[j] = finite_double(d[j]) ? fmin(fmax(d[j], below[j]), above[j]) : 0;
        u[j] = fminf(fmaxf((float)((double)u[j] + d[j] * scale[j]), lowest[j]), highest[j]);
    }}
    for (int i = 0; i < LIMITS; i++)
        if (value_at(q, i, d, gradient) > {kept:g}) return 0;
    return 1;
}}
"""
