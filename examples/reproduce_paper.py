"""
The paper's experiments
=======================

Every experiment of Dell'Accio, Nudo, Pérez and Piñar (arXiv:2605.13124), section 6. It prints the errors and writes
three figures.

Usage: ``python examples/reproduce_paper.py [--quick]``, where ``--quick`` stops at n = 30.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

from geosph import GeosphWarning, core

FUNCTIONS = [
    lambda x, y, z: np.exp(x * z),
    lambda x, y, z: np.sin(3 * x) + np.cos(2 * y * z) / 2,
    lambda x, y, z: 1 / (3 + x**2 + 2 * y**2 + 4 * z**2),
    lambda x, y, z: 1 / ((x + 1.5) ** 2 + (y + 1.5) ** 2 + (z + 1.5) ** 2),
]
QUICK = "--quick" in sys.argv
SIZES = [20, 30] if QUICK else [20, 30, 40, 50, 60]
PROBES = core.fibonacci_nodes(10_000)._asdict()


def cartesian(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)


def sample(nodes):
    return np.array([function(*cartesian(**nodes)) for function in FUNCTIONS])


def errors(label, nodes, degree, exact=()):
    """The four uniform errors, printed as a row of a table."""
    coefficients = core.Operator(**nodes, degree=degree, exact=exact)(sample(nodes))
    found = np.abs(core.evaluate(coefficients, **PROBES) - sample(PROBES)).max(axis=1)
    print(f"{label:26} r = {degree:2}  M = {len(exact):4}", *(f"{error:9.1e}" for error in found), flush=True)
    return found


def antipodal_case(n):
    """Algorithm 2 picks the degree among 0.35n, 0.4n and 0.45n, and Algorithm 1 the exact nodes."""
    grid = core.xu_nodes(n)
    degree, _ = core.validate_degree(FUNCTIONS, [grid], [7 * n // 20, 8 * n // 20, 9 * n // 20])
    nodes = core.antipodal_completion(**grid._asdict())._asdict()
    return nodes, degree, core.antipodal_points(**nodes, degree=degree)


def general_case(n):
    nodes = core.xu_nodes(n)._asdict()
    m, degree = core.paper_degrees((n + 1) ** 2)
    return nodes, degree, core.fekete_points(**nodes, degree=m)


def draw_nodes(ax, nodes, exact, title):
    x, y, z = cartesian(**nodes)
    up, toward = z * np.cos(0.5) - x * np.sin(0.5), x * np.cos(0.5) + z * np.sin(0.5)
    chosen = np.isin(np.arange(len(x)), exact)
    for which, colour, size in ((~chosen, "tab:blue", 1), (chosen, "tab:red", 9)):
        ax.scatter(y[which & (toward > 0)], up[which & (toward > 0)], s=size, color=colour)
    ax.set(title=title, aspect="equal")
    ax.set_axis_off()


def draw_errors(ax, x, rows, xlabel, title):
    ax.semilogy(x, rows, marker="o", markersize=4, label=[f"$f_{i}$" for i in range(1, 5)])
    ax.set(xlabel=xlabel, ylabel="maximum error", title=title)
    ax.legend()


def main():
    warnings.simplefilter("ignore", GeosphWarning)  # the last degrees below are unstable on purpose
    pictures, spheres = plt.subplots(2, len(SIZES[-3:]), figsize=(11, 7.5), layout="constrained")
    curves, panels = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    for row, (name, case) in enumerate((("antipodal", antipodal_case), ("general", general_case))):
        cases = {n: case(n) for n in SIZES}
        draw_errors(panels[row], SIZES, [errors(f"{name}, n = {n}", *cases[n]) for n in SIZES], "n", f"{name} setting")
        for ax, n in zip(spheres[row], SIZES[-3:], strict=True):
            draw_nodes(ax, cases[n][0], cases[n][2], f"{name}, n = {n}: {len(cases[n][2])} exact")
    pictures.savefig("paper_nodes.png", dpi=90)
    curves.savefig("paper_error_by_n.png", dpi=90)

    n = 30 if QUICK else 50
    nodes, _, exact = general_case(n)
    degrees = range(n // 4 + 2, n // 2 + 8, 2)
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    draw_errors(
        ax, degrees, [errors(f"general, n = {n}", nodes, r, exact) for r in degrees], "r", f"n = {n}, m = {n // 4 + 1}"
    )
    figure.savefig("paper_error_by_r.png", dpi=90)

    print("Table 1")
    nodes = core.xu_nodes(50)._asdict()
    exact = core.fekete_points(**nodes, degree=16)
    errors("interpolation on X_M", {name: axis[exact] for name, axis in nodes.items()}, 16, range(len(exact)))
    errors("interpolation-regression", nodes, 25, exact)
    errors("least squares on X_N", nodes, 25)


if __name__ == "__main__":
    main()
