"""Random problems around a known solution, and its true error. As a script: try FIRST to LAST."""

import sys

import numpy as np

import obstacle
from obstacle import Accuracy, Boundary, Problem
from obstacle.backend import MPI, basix, dolfinx

SIDES = [(axis, end) for axis in range(3) for end in (0, 1)]


def wave(rng, dim, size=1.0):
    k, phase = rng.normal(0, 2.5, (2, dim)), rng.uniform(0, 7, 2)
    return lambda x: size * np.sin(k[0] @ x[:dim] + phase[0]) * np.cos(k[1] @ x[:dim] + phase[1])


def gradient(function, x, dim):
    """By complex steps, which are exact."""
    return np.array([function(x + 1e-30j * np.eye(3)[:, [k]]).imag * 1e30 for k in range(dim)])


class Manufactured:
    """u is smooth. Curved obstacles touch it, and push, where a level set says."""

    def __init__(self, seed, comm=MPI.COMM_SELF, cells=None):
        rng = np.random.default_rng(seed)
        self.dim = dim = int(rng.choice([1, 2, 2, 3]))
        count = int(rng.integers(2, (40, 24, 7)[dim - 1]))
        self.mesh = self._mesh(rng, comm, cells or count)
        offset, relief, level = rng.choice([0, 0, 100]), wave(rng, dim), wave(rng, dim)
        self.u = lambda x: offset + relief(x)
        self.kind = rng.choice(["lower", "upper", "both", "thin", "floating"])
        ripple, turn = wave(rng, dim, rng.choice([0, 0.8])), rng.normal(size=(dim, dim))
        self.tensor = np.eye(dim) + (turn @ turn.T if rng.random() < 0.4 else 0)
        self.scale = lambda x: 1 + ripple(x)
        is_held = self.kind != "floating"
        reaction, robin = (is_held * rng.choice([0, 0, 30]) for _ in range(2))
        self.reaction = lambda x: reaction * self.scale(x) ** 2
        self.robin = lambda x: robin * self.scale(x)
        push, bend = 10 ** rng.uniform(-1, 2, 2)
        cuts = np.quantile(level(rng.random((3, 999))), [0.3, 0.75])
        has_lower, has_upper = self.kind != "upper", self.kind in ("upper", "both")

        def pressure(x):
            return push * (
                1.0 * has_lower * (level(x) < cuts[0]) - has_upper * (level(x) > cuts[1])
            )

        def load(x):
            steps = 1e-5 * np.eye(3)[:, :, None]
            div = sum(self.flux(x + steps[k])[k] - self.flux(x - steps[k])[k] for k in range(dim))
            return self.reaction(x) * self.u(x) - div / 2e-5 - (self.kind != "thin") * pressure(x)

        def natural(axis, end):
            def flux(x):
                thin = (self.kind == "thin" and (axis, end) == (0, 0)) * pressure(x)
                return (2 * end - 1) * self.flux(x)[axis] + self.robin(x) * self.u(x) - thin

            return Boundary(on(axis, end), flux=flux, robin=self.robin if robin else None)

        def on(axis, end):
            return lambda x: np.isclose(x[axis], end)

        self.natural = [
            s for s in SIDES[: 2 * dim] if not is_held or (s != (0, 1) and rng.random() < 0.5)
        ]
        if self.kind == "thin" and (0, 0) not in self.natural:
            self.natural.append((0, 0))
        entries = [[lambda x, a=a: a * self.scale(x) for a in row] for row in self.tensor]
        self.problem = Problem(
            self.mesh,
            diffusion=entries if self.tensor[0, 0] != 1 and dim > 1 else entries[0][0],
            reaction=self.reaction if reaction else 0,
            load=load,
            lower=(lambda x: self.u(x) - bend * np.maximum(level(x) - cuts[0], 0) ** 2)
            if has_lower
            else None,
            upper=(lambda x: self.u(x) + bend * np.minimum(level(x) - cuts[1], 0) ** 2)
            if has_upper
            else None,
            on=on(0, 0) if self.kind == "thin" else None,
            boundary=[
                natural(*side) if side in self.natural else Boundary(on(*side), value=self.u)
                for side in SIDES[: 2 * dim]
            ],
            max_steps=rng.choice([1, 1000, 1000]),
            accuracy=Accuracy(bound=True),
        )

    def _mesh(self, rng, comm, count):
        create = (
            dolfinx.mesh.create_unit_interval,
            dolfinx.mesh.create_unit_square,
            dolfinx.mesh.create_unit_cube,
        )
        mesh = create[self.dim - 1](comm, *[count] * self.dim)
        x, shake = mesh.geometry.x[:, : self.dim], rng.choice([0, 0.15]) / count
        x += (
            shake
            * np.sin(1e3 * x @ rng.normal(size=(self.dim, self.dim)))
            * (np.abs(x - 0.5) < 0.499)
        )
        return mesh

    def flux(self, x):
        return self.scale(x) * (self.tensor @ gradient(self.u, x, self.dim))

    def true_error(self, u):
        """In the energy norm, by NumPy."""
        V, dim = u.function_space, self.dim
        corners, values = V.tabulate_dof_coordinates()[V.dofmap.list], u.x.array[V.dofmap.list]
        edges = (corners[:, 1:] - corners[:, :1])[:, :, :dim]
        slopes = np.linalg.solve(edges, (values[:, 1:] - values[:, :1])[:, :, None])[:, :, 0].T
        x, weights, heights = self._points(corners, values)
        error = gradient(self.u, x, dim) - np.repeat(slopes, x.shape[1] // len(corners), axis=1)
        density = self.scale(x) * (error * (self.tensor @ error)).sum(axis=0)
        square = weights @ (density + self.reaction(x) * (self.u(x) - heights) ** 2)
        for axis, end in self.natural:
            on = np.isclose(corners[:, :, axis], end)
            on &= on.sum(axis=1, keepdims=True) == dim
            facets = corners[on].reshape(-1, dim, 3), values[on].reshape(-1, dim)
            x, weights, heights = self._points(*facets)
            square += weights @ (self.robin(x) * (self.u(x) - heights) ** 2)
        return np.sqrt(square)

    @staticmethod
    def _points(corners, values):
        points, weights = np.empty((1, 0)), np.ones(1)
        if dim := corners.shape[1] - 1:
            cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
            points, weights = basix.make_quadrature(cell, 12)
        hats, edges = (
            np.column_stack([1 - points.sum(axis=1), points]),
            corners[:, 1:] - corners[:, :1],
        )
        measures = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        return (
            (hats @ corners).reshape(-1, 3).T,
            np.outer(measures, weights).ravel(),
            (values @ hats.T).ravel(),
        )


def solved(problem):
    """Converged or not."""
    try:
        return obstacle.solve(problem)
    except obstacle.NotConvergedError as error:
        return error.solution


def effectivity(seed, cells=None):
    """The bound over the true error, and the reason if it is only an estimate."""
    case = Manufactured(seed, cells=cells)
    solution = solved(case.problem)
    bound = solution.summary["error_bound"]
    return bound["absolute"] / case.true_error(solution.u), bound.get("reason"), case


if __name__ == "__main__":
    ratios = []
    for seed in range(*map(int, sys.argv[1:])):
        try:
            ratio, reason, case = effectivity(seed)
        except (obstacle.InputError, KeyError) as error:
            print(seed, "has no bound:", error)
            continue
        if reason is None:
            ratios.append(ratio)
        if reason or not 1 <= ratio < 30:
            print(seed, case.dim, case.kind, ratio, reason)
    print(len(ratios), "guaranteed; least, median, 90 %:", np.quantile(ratios, [0, 0.5, 0.9]))
