"""runtime/nearness.py as C."""

from manifold_mpc.export.c.layers import table
from manifold_mpc.runtime.distribution import InDistributionTest


def nearness(near: InDistributionTest) -> str:
    """`static int is_far(x)`, for an x whose periodic variables are within their turn."""
    tables = [table("float", f"near_{name}", values, True) for name, values in vars(near).items()]
    (k, n), spots = near.axes.shape, len(near.spots)
    return _TEMPLATE.format(tables="\n".join(tables), n=n, k=k, spots=spots)


_TEMPLATE = """
{tables}

static int is_far(const float *x)
{{
    float y[{n}], s[{k}] = {{0}}, room = 1;
    for (int j = 0; j < {n}; j++) y[j] = (x[j] - near_centre[j]) * near_scale[j];
    for (int i = 0; i < {k}; i++) {{
        for (int j = 0; j < {n}; j++) s[i] += near_axes[i][j] * y[j];
        for (int j = 0; j < {n}; j++) y[j] -= near_axes[i][j] * s[i];
        s[i] *= near_along[i];
    }}
    for (int j = 0; j < {n}; j++) room -= (y[j] * near_across[0]) * (y[j] * near_across[0]);
    for (int m = 0; m < {spots}; m++) {{
        float gap = 0;
        for (int i = 0; i < {k}; i++) gap += (s[i] - near_spots[m][i]) * (s[i] - near_spots[m][i]);
        if (gap <= room) return 0;
    }}
    return 1;
}}
"""
