"""The convex problems of two standard test sets for nonsmooth optimization.

The definitions, starts and optima are those of L. Lukšan and J. Vlček, "Test Problems for Nonsmooth
Unconstrained and Linearly Constrained Optimization" (2000), and of M. Haarala, K. Miettinen and
M. M. Mäkelä, "New Limited Memory Bundle Method for Large-Scale Nonsmooth Optimization" (2004).
TR48 is left out, since it is a table of data and not a formula.
"""

import jax.numpy as jnp
import numpy as np


def largest(*pieces):
    return jnp.stack(pieces).max(axis=0)


def cb2(x):
    a, b = x
    return largest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def cb3_pieces(x):
    a, b = x[:-1], x[1:]
    return jnp.stack([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])


def cb3(x):
    return cb3_pieces(x).max(axis=0).sum()


def cb3_of_sums(x):
    return cb3_pieces(x).sum(axis=1).max()


def dem(x):
    a, b = x
    return largest(5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b)


def ql(x):
    a, b = x
    return a**2 + b**2 + 10 * largest(0.0, 4 - 4 * a - b, 6 - a - 2 * b)


def lq(x):
    a, b = x[:-1], x[1:]
    return largest(-a - b, -a - b + a**2 + b**2 - 1).sum()


def mifflin1(x):
    return -x[0] + 20 * jnp.maximum(x @ x - 1, 0)


def wolfe(x):
    a, b = x
    flat = 9 * a + 16 * jnp.abs(b) - jnp.minimum(a, 0) ** 9
    return jnp.where(a > jnp.abs(b), 5 * jnp.sqrt(9 * a**2 + 16 * b**2), flat)


def rosen_suzuki_limits(x):
    a, b, c, d = x
    return (
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


def rosen_suzuki(x):
    a, b, c, d = x
    cost = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    return largest(cost, *(cost + 10 * limit for limit in rosen_suzuki_limits(x)))


def shor(x):
    rows = "00000 21113 12112 14122 32101 02101 11111 10121 00210 11200"
    centres = np.array([list(row) for row in rows.split()], float)
    weights = np.array([1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5])
    return (weights * ((x - centres) ** 2).sum(axis=1)).max()


def maxquad(x):
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    A = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k) * (i != j)
    A += (i == j) * (np.abs(np.sin(k)) * i / 10 + np.abs(A).sum(axis=2, keepdims=True))
    b = (np.exp(i / k) * np.sin(i * k))[..., 0]
    return ((jnp.asarray(A) @ x - b) @ x).max()


def maxq(x):
    return (x**2).max()


def maxl(x):
    return jnp.abs(x).max()


def goffin(x):
    return len(x) * x.max() - x.sum()


def hilbert(x):
    i = np.arange(len(x))
    return jnp.abs(jnp.asarray(1 / (i[:, None] + i + 1)) @ x)


def mxhilb(x):
    return hilbert(x).max()


def l1hilb(x):
    return hilbert(x).sum()


def split_ramp(size):
    i = np.arange(1.0, size + 1)
    return np.where(i <= size // 2, i, -i)


def centred_ramp(size):
    return np.arange(size) - (size - 1) / 2


# Each name has its function, its start and its optimum.
LUKSAN_VLCEK = {
    "CB2": (cb2, [1, -0.1], 1.9522245),
    "CB3": (cb3, [2, 2], 2),
    "DEM": (dem, [1, 1], -3),
    "QL": (ql, [-1, 5], 7.2),
    "LQ": (lq, [-0.5, -0.5], -(2**0.5)),
    "Mifflin 1": (mifflin1, [0.8, 0.6], -1),
    "Wolfe": (wolfe, [3, 2], -8),
    "Rosen-Suzuki": (rosen_suzuki, np.zeros(4), -44),
    "Shor": (shor, [0, 0, 0, 0, 1], 22.600162),
    "Maxquad": (maxquad, np.ones(10), -0.8414083),
    "Maxq": (maxq, split_ramp(20), 0),
    "Maxl": (maxl, split_ramp(20), 0),
    "Goffin": (goffin, centred_ramp(50), 0),
    "MXHILB": (mxhilb, np.ones(50), 0),
    "L1HILB": (l1hilb, np.ones(50), 0),
}


def haarala(size):
    return {
        "Generalised MAXQ": (maxq, split_ramp(size), 0),
        "Generalised MXHILB": (mxhilb, np.ones(size), 0),
        "Chained LQ": (lq, np.full(size, -0.5), -(size - 1) * 2**0.5),
        "Chained CB3 I": (cb3, np.full(size, 2), 2 * (size - 1)),
        "Chained CB3 II": (cb3_of_sums, np.full(size, 2), 2 * (size - 1)),
    }
