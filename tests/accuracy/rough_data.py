"""Random problems with jumps, spikes, tables, rasters and singular data, and their true errors.

As a script: python rough_data.py FIRST LAST. It exits with 1 if a guaranteed bound is too small.

The data vary along one axis only, and the sides along it are free. So the solution is that of an
interval, which NumPy finds on a fine grid through all the data's breakpoints. The error is taken
against that. The mesh has one to three dimensions, and is shaken so that no cell follows the axis.
"""

import itertools
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numba
import numpy as np
from manufactured import solved

from obstacle import Accuracy, Boundary, InputError, Problem, Table
from obstacle.backend import MPI, dolfinx

KINDS = ["step", "strip", "spike", "kink", "table", "raster", "scatter", "singular", "wave"]


class Profile:
    """A function of one coordinate, between 0 and 1: in NumPy, and as a user writes it."""

    def __init__(self, rng, kind, axis):
        self.kind, self._rng, self._axis = kind, rng, axis
        at, width = rng.uniform(0.15, 0.85), 10 ** rng.uniform(-4, -1)
        if rng.random() < 0.3:  # on or beside a line that many meshes have
            at = 0.5 + rng.choice([0, -1, 1]) * width
        s, self.breaks = "xyz"[axis], np.array([at - width, at, at + width])
        power, pole = rng.uniform(0.1, 0.45), rng.choice([0.0, at])
        self.text, self.function = {
            "step": (f"({s} > {at})", lambda x: 1.0 * (x > at)),
            "strip": (f"({at} < {s} < {at + width})", lambda x: 1.0 * (at < x) * (x < at + width)),
            "spike": (
                f"exp(-(({s} - {at}) / {width})^2)",
                lambda x: np.exp(-(((x - at) / width) ** 2)),
            ),
            "singular": (f"abs({s} - {pole})^{power}", lambda x: np.abs(x - pole) ** power),
            "wave": (f"sin({s} / {width + 2e-3})^2", lambda x: np.sin(x / (width + 2e-3)) ** 2),
        }.get(kind, (f"max(1 - abs({s} - {at}) / {width}, 0)", self._tent))
        if kind == "raster":
            self._lines = np.linspace(0, 1, int(rng.integers(50, 3000)))
            middle = int(at * len(self._lines))
            self.breaks = self._lines[middle - 1 : middle + 2]
        self.width = self.breaks[2] - self.breaks[1]
        if kind == "singular":
            self.breaks = np.array([pole])

    def _tent(self, x):
        return np.interp(x, self.breaks, [0, 1, 0])

    def as_data(self, base, factor, folder, dim):
        """base + factor * profile"""
        if self.kind not in ("table", "raster", "scatter") or self._axis == 2:
            if self.kind == "raster":
                self.text = f"max(1 - abs(z - {self.breaks[1]}) / {self.width}, 0)"
            return f"{base} + {factor} * {self.text}"
        path = Path(folder) / f"{self._rng.integers(1 << 60)}"
        if self.kind == "raster":
            heights = base + factor * self._tent(self._lines)
            if dim > 1:  # a row for each y
                heights = (
                    np.tile(heights, (4, 1)) if self._axis == 0 else np.tile(heights, (4, 1)).T
                )
            np.save(path.with_suffix(".npy"), heights)
            return Table(path.with_suffix(".npy"), corners=[0, 1] if dim == 1 else [[0, 0], [1, 1]])
        lines = np.array([0, *self.breaks, 1])
        rows = np.column_stack([lines, base + factor * self._tent(lines)])
        if dim > 1:
            rows = [(s, across, height) for s, height in rows for across in (0, 1)]
            if self.kind == "scatter":  # one more point spoils the grid, and leaves the heights
                rows.append((lines[1] / 2, 0, base))
            rows = np.array(rows)[:, [self._axis, 1 - self._axis, 2]]
        np.savetxt(path.with_suffix(".csv"), rows, delimiter=",")
        return Table(path.with_suffix(".csv"))


class RoughProblem:
    def __init__(self, seed, folder, comm=MPI.COMM_SELF):
        rng = np.random.default_rng(seed)
        self.dim = dim = int(rng.choice([1, 2, 2, 2, 3]))
        self.axis = int(rng.integers(dim))
        self.ends = rng.choice([0, 0, 0.3], 2)
        self.is_free_end = rng.random() < 0.25
        load = rng.choice([0, -3, 1])
        self.data = {"diffusion": 1.0, "reaction": rng.choice([0, 0, 0, 10.0]), "load": 1.0 * load}
        self.data["lower"], given, self.breaks = -0.2, {}, []
        self.names = rng.choice(
            list(self.data), rng.choice([1, 1, 2]), replace=False, p=[0.3, 0.1, 0.3, 0.3]
        )
        for name in self.names:
            profile = Profile(rng, rng.choice(KINDS), self.axis)
            base, factor = self.data[name], self._factor(rng, name, profile)
            if profile.kind == "singular" and name == "diffusion":
                base, factor = rng.choice([0, 1e-3]), 1.0
            given[name] = profile.as_data(base, factor, folder, dim)
            self.data[name] = lambda x, p=profile, a=base, b=factor: a + b * p.function(x)
            if profile.kind == "singular" and name in ("load", "reaction"):
                given[name] = f"{base} + 1 / {profile.text}"
                self.data[name] = lambda x, p=profile, a=base: a + 1 / p.function(x)
            self.breaks.append((profile.breaks, profile.width))
            self.kind = profile.kind
        if self.data["lower"] != -0.2:
            self.ends = np.maximum(self.ends, self.data["lower"](np.array([0.0, 1.0])) + 0.01)
        s = "xyz"[self.axis]
        boundary = [Boundary(f"{s} < 1e-12", value=self.ends[0])]
        boundary += [] if self.is_free_end else [Boundary(f"{s} > 1 - 1e-12", value=self.ends[1])]
        self.problem = Problem(
            self._mesh(rng, comm),
            boundary=boundary,
            accuracy=Accuracy(bound=True),
            **self.data | given,
        )

    @staticmethod
    def _factor(rng, name, profile):
        strength = 1 / profile.width if profile.kind not in ("step", "wave", "singular") else 5.0
        return {
            "diffusion": rng.choice([-0.999, -0.9, 9, 999]),
            "reaction": 10 * strength,
            "load": rng.choice([-1, 1]) * strength,
            "lower": rng.uniform(0.1, 0.7),
        }[name]

    def _mesh(self, rng, comm):
        dim, mesh = self.dim, dolfinx.mesh
        count = int(rng.integers(2, (200, 60, 8)[dim - 1]))
        create = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
        result = create[dim - 1](comm, *[count] * dim)
        x, shake = result.geometry.x[:, :dim], rng.choice([0, 0.15]) / count
        x += shake * np.sin(1e3 * x @ rng.normal(size=(dim, dim))) * (np.abs(x - 0.5) < 0.4999)
        return result

    def _at(self, name, x):
        return (
            self.data[name](x) if callable(self.data[name]) else np.full(x.shape, self.data[name])
        )

    def reference(self):
        """A fine grid, and the solution on it, by the primal-dual active set method."""
        points = [np.linspace(0, 1, 8001)]
        for breaks, width in self.breaks:
            points += [breaks.mean() + width * np.linspace(-5, 5, 1001)]
            points += [b + sign * np.geomspace(1e-10, 1e-3, 60) for b in breaks for sign in (1, -1)]
        x = np.unique(np.concatenate([*points, *(breaks for breaks, _ in self.breaks)]).round(12))
        x = x[(x >= 0) & (x <= 1)]
        contact = np.array([0.0, 1.0]), np.zeros(2)
        for stride in (256, 64, 16, 4, 1):  # each grid starts from the last one's contact set
            grid = np.append(x[:-1:stride], 1.0)
            u = self._solve(grid, np.interp(grid, *contact) == 1)
            contact = grid, u <= self._at("lower", grid)
        return x, u

    def _solve(self, x, touches):
        """After the second round, u only rises and nodes only leave the obstacle."""
        h, middles = np.diff(x), (x[1:] + x[:-1]) / 2
        springs, lower = self._at("diffusion", middles) / h, self._at("lower", x)
        load, mass = (
            np.convolve(self._at(name, middles) * h, [0.5, 0.5]) for name in ("load", "reaction")
        )
        is_fixed = np.isin(np.arange(len(x)), [0] if self.is_free_end else [0, len(x) - 1])
        held = np.where(is_fixed, np.interp(x, [0, 1], self.ends), lower)
        for number in itertools.count():
            u, wanted = solve_chain(springs, mass, load, touches | is_fixed, held)
            now = (wanted <= lower) & ~is_fixed
            now &= touches | (number == 0)
            if (now == touches).all():
                return u
            touches = now

    def true_error(self, solution):
        """In the energy norm. Each cell is cut into slices across the axis, one for each interval
        of the reference. The reaction's part is taken for the mean of u on each slice, which can
        only make it smaller."""
        x, exact = self.reference()
        V, dim, h = solution.u.function_space, self.dim, np.diff(x)
        cells = V.dofmap.list[: V.mesh.topology.index_map(dim).size_local]
        corners, values = V.tabulate_dof_coordinates()[cells][:, :, :dim], solution.u.x.array[cells]
        edges = corners[:, 1:] - corners[:, :1]
        slopes = np.linalg.solve(edges, (values[:, 1:] - values[:, :1])[:, :, None])[:, :, 0]
        volumes = np.abs(np.linalg.det(edges)) / (1, 2, 6)[dim - 1]
        along_axis = np.ascontiguousarray(corners[:, :, self.axis])
        factors = np.column_stack([slopes[:, self.axis], (slopes**2).sum(axis=1)])
        integrals = integrate_in_slices(x, along_axis, volumes, values, factors)
        heights, along, squares = integrals
        middles, true_slope = (x[1:] + x[:-1]) / 2, np.diff(exact) / h
        in_slopes = squares - 2 * true_slope * along + h * true_slope**2
        in_heights = (heights - h * (exact[1:] + exact[:-1]) / 2) ** 2 / h
        square = (
            self._at("diffusion", middles) @ in_slopes + self._at("reaction", middles) @ in_heights
        )
        return np.sqrt(max(square, 0.0))


@numba.njit
def solve_chain(springs, mass, load, is_held, held):
    """The heights of a chain of springs, and the height that each node would take if let go.

    Each side of a node is reduced to one spring and one force. That needs no subtraction, so the
    shortest cells cost no digits.
    """
    count = len(load)
    stiffness, force = np.zeros((2, count)), np.zeros((2, count))
    for side, step in ((0, 1), (1, -1)):
        for i in range(count - 1) if step > 0 else range(count - 1, 0, -1):
            spring, own = springs[min(i, i + step)], stiffness[side, i] + mass[i]
            passed = spring / (spring + own)
            stiffness[side, i + step] = spring if is_held[i] else passed * own
            pull = spring * held[i] if is_held[i] else passed * (force[side, i] + load[i])
            force[side, i + step] = pull
    wanted = (force[0] + force[1] + load) / (stiffness[0] + stiffness[1] + mass + 1e-300)
    return np.where(is_held, held, wanted), wanted


@numba.njit
def integrate_in_slices(lines, knots, volumes, values, factors):
    """Between each two lines: the integrals of u, and of two factors that are constant in a cell.

    `knots` has each cell's coordinates along the axis. To weight a simplex by a vertex's hat
    function is to list that vertex twice.
    """
    integrals, width = np.zeros((3, len(lines) - 1)), knots.shape[1]
    for cell in range(len(knots)):
        first = max(np.searchsorted(lines, knots[cell].min()) - 1, 0)
        last = min(np.searchsorted(lines, knots[cell].max()), len(lines) - 1)
        for vertex in range(width):
            doubled = np.sort(np.append(knots[cell], knots[cell, vertex]))
            shares = np.diff(share_below(doubled, lines[first : last + 1])) * volumes[cell] / width
            integrals[0, first:last] += shares * values[cell, vertex]
            integrals[1, first:last] += shares * factors[cell, 0]
            integrals[2, first:last] += shares * factors[cell, 1]
    return integrals


@numba.njit
def share_below(knots, lines):
    """The share of a simplex under each line, from its vertices' coordinates in order."""
    shares, table = np.empty(len(lines)), np.empty(len(knots))
    for k, line in enumerate(lines):
        for span in range(len(knots)):
            for i in range(len(knots) - span):
                low, high = knots[i], knots[i + span]
                if line >= high or line <= low:
                    table[i] = line >= high
                else:
                    table[i] += (high - line) / (high - low) * (table[i + 1] - table[i])
        shares[k] = table[0]
    return shares


def _solved(seed, comm):
    with tempfile.TemporaryDirectory() as folder:
        case = RoughProblem(seed, folder, comm)
        return case, solved(case.problem)


def bound_of(seed, comm):
    return _solved(seed, comm)[1].summary["error_bound"]


def draw(seed):
    """The case, its entry `error_bound`, and the true error if the bound is guaranteed."""
    case, solution = _solved(seed, MPI.COMM_SELF)
    bound = solution.summary["error_bound"]
    return case, bound, case.true_error(solution) if bound["guaranteed"] else None


def is_too_small(bound, error):
    """The reference has an error of its own."""
    return bound["guaranteed"] and bound["absolute"] < error - 1e-6


if __name__ == "__main__":
    ratios, outcomes = [], Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            case, bound, error = draw(seed)
        except InputError:  # a singular point is one of the solver's own
            outcomes["refused"] += 1
            continue
        outcome = bound.get("reason", "guaranteed").split(" near ")[0]
        outcomes["too small" if is_too_small(bound, error) else outcome] += 1
        if bound["guaranteed"] and error > 1e-3:
            ratios.append(bound["absolute"] / error)
        if is_too_small(bound, error):
            print(seed, case.dim, *case.names, case.kind, bound["absolute"], error, flush=True)
    print(dict(outcomes))
    print("bound over error; least, median, 90 %:", np.quantile(ratios, [0, 0.5, 0.9]))
    sys.exit(outcomes["too small"] > 0)
