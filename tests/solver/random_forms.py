"""Random scalar forms, judged by plain DOLFINx, PETSc and SciPy.

    mpirun -n 2 python tests/solver/random_forms.py 0:1000

solves the draws with the seeds 0 to 999. It prints each that goes wrong, and the tallies.
A draw is a sequence of solves with one `VariationalInequality`, between which the data change, are
spoilt for a while, or have their ghosts put out of date.

Compiling is what costs, so the seed modulo `STRUCTURES` fixes the UFL. The whole seed chooses the
mesh, the tags, the bounds and the numbers, which are all in Constants and Functions.
"""

import argparse
import json
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import chain

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import obstacle
from obstacle.backend import MPI, dolfinx, ufl

fem, grad, inner = dolfinx.fem, ufl.grad, ufl.inner
COMM = MPI.COMM_WORLD
STRUCTURES = 72
TOLERANCE = 1e-8

# Cell, degree, and the least and greatest number of cells along a side.
SPACES = [
    ("triangle", 1, 5, 14),
    ("quadrilateral", 1, 5, 14),
    ("triangle", 2, 3, 8),
    ("interval", 1, 12, 60),
    ("triangle", 3, 3, 5),
    ("quadrilateral", 2, 3, 7),
    ("interval", 3, 6, 20),
    ("tetrahedron", 1, 3, 5),
    ("triangle", 1, 5, 14),
    ("interval", 2, 8, 30),
    ("quadrilateral", 3, 2, 4),
    ("hexahedron", 1, 3, 5),
    ("tetrahedron", 2, 2, 3),
]
KINDS = ["linear", "nonlinear", "energy", "linear", "equation", "nonlinear energy"]


class Draw:
    """A problem. `shape` makes the choices that the compiler sees, and `rng` all others."""

    def __init__(self, seed):
        structure = seed % STRUCTURES
        self.shape, self.rng = np.random.default_rng([1, structure]), np.random.default_rng(seed)
        self.cell, self.degree, least, most = SPACES[structure % len(SPACES)]
        self.kind = KINDS[structure % len(KINDS)]
        self.mesh = self._mesh(int(self.rng.integers(least, most + 1)))
        self.tdim = self.mesh.topology.dim
        self.V = fem.functionspace(self.mesh, ("Lagrange", self.degree))
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.inputs = []  # pairs of a Constant's or Function's array, and what redraws it
        self._make_form()
        self._make_boundary_values()
        self.draw_bounds()
        if self.rng.random() < 0.5:
            self.u.interpolate(self.wave(0.2))

    # Numbers

    def wave(self, height, level=0.0):
        """A smooth function of points, within `height` of `level`."""
        frequencies, phase = self.rng.uniform(-5, 5, 3), self.rng.uniform(0, 7)
        return lambda x: level + height * np.sin(frequencies @ x + phase)

    def constant(self, low, high):
        """Even in its logarithm if it is positive. One of a wide range is now and then far
        greater still, like a penalty."""
        constant = fem.Constant(self.mesh, 0.0)

        def redraw():
            share = self.rng.random()
            constant.value = low * (high / low) ** share if low > 0 else low + share * (high - low)
            if high >= 300 * low > 0 and self.rng.random() < 0.04:
                constant.value = constant.value * 10 ** self.rng.uniform(2, 9)

        redraw()
        self.inputs.append((constant.value, redraw))
        return constant

    def function(self, element, level, height):
        function = fem.Function(fem.functionspace(self.mesh, element))

        def redraw():
            function.interpolate(self.wave(height * self.rng.random(), level))
            function.x.scatter_forward()

        redraw()
        self.inputs.append((function.x.array, redraw))
        return function

    def positive(self, low, high):
        """A coefficient between about these values, which few quadrature rules integrate well."""
        x, size = self.x, self.constant(low, high)
        match self.choose("plain", "jump", "disc", "wave", "function", "cellwise"):
            case "jump":
                is_left = x[0] < self.constant(0.2, 0.8)
                return ufl.conditional(is_left, size, self.constant(low, high))
            case "disc":
                is_inside = inner(x, x) < self.constant(0.1, 0.9)
                return ufl.conditional(is_inside, size, self.constant(low, high))
            case "wave":
                return size * ufl.exp(ufl.sin(self.constant(3, 20) * x[self.tdim - 1]))
            case "function":
                return size * self.function(("Lagrange", self.choose(1, 2)), 1.0, 0.6)
            case "cellwise":
                return size * self.function(("DG", 0), 1.0, 0.9)
        return size

    def choose(self, *options):
        return options[self.shape.integers(len(options))]

    # The form

    def _mesh(self, cells):
        kind = dolfinx.mesh.CellType[self.cell]
        if self.cell == "interval":
            mesh = dolfinx.mesh.create_unit_interval(COMM, cells)
        elif self.cell in ("triangle", "quadrilateral"):
            mesh = dolfinx.mesh.create_unit_square(COMM, cells, cells, kind)
        else:
            mesh = dolfinx.mesh.create_unit_cube(COMM, cells, cells, cells, kind)
        x, warp = mesh.geometry.x, self.rng.choice([0.0, 0.1, 0.2])
        x += warp * np.sin(np.pi * x) * np.cos(2 * np.roll(x, 1, axis=1))  # the sides stay put
        return mesh

    def _tags(self, dim):
        """Three parts, of which the third has no tag."""
        self.mesh.topology.create_connectivity(dim, self.tdim)
        index_map = self.mesh.topology.index_map(dim)
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        heights = self.wave(1.0)(dolfinx.mesh.compute_midpoints(self.mesh, dim, entities).T)
        values = np.digitize(heights, [-0.3, 0.5]).astype(np.int32) + 1
        return dolfinx.mesh.meshtags(self.mesh, dim, entities[values < 3], values[values < 3])

    def _rule(self):
        """Metadata for a measure. Without any, UFL estimates a degree."""
        degree = self.choose(None, None, None, 1, 2, 2 * self.degree + 1)
        return {} if degree is None else {"quadrature_degree": degree}

    def _terms(self):
        """Pairs of a term and its measure. A term is (factor, name), as in `_integrand`."""
        dx, ds, dS = (ufl.Measure(name, self.mesh) for name in ("dx", "ds", "dS"))
        self.old = self.function(("Lagrange", self.degree), 0.1, 0.3)
        self.diffusion = self.constant(0.5, 2)
        exact = self.choose({}, {}, {"quadrature_degree": 2 * self.degree})
        terms = [
            ((self.diffusion * self.positive(0.03, 30), "diffusion"), dx(metadata=exact)),
            ((self.constant(-25, 25) * self.positive(0.5, 2), "load"), dx(metadata=self._rule())),
        ]
        self.has_capacity = self.choose(False, True, True)
        if self.has_capacity:
            terms.append(((self.positive(0.3, 1000), "capacity"), dx(metadata=self._rule())))
        if self.choose(False, True):
            # DOLFINx takes the tags from the first integral, and lends them to the others.
            tagged = dx(subdomain_data=self._tags(self.tdim))
            terms = [
                (term, measure(subdomain_data=tagged.subdomain_data())) for term, measure in terms
            ]
            terms.append(((self.positive(0.1, 100), "diffusion"), tagged(self.choose(1, (1, 2)))))
            bare = dx if self.kind != "equation" else tagged
            name = self.choose("load", "capacity")
            terms.append(((self.positive(1, 20), name), bare(2, metadata=self._rule())))
        if self.choose(False, True):
            tagged = ds(subdomain_data=self._tags(self.tdim - 1))
            where = self.choose(tagged, tagged(1), tagged((1, 2)))
            terms.append(((self.constant(-3, 3) * ufl.cos(4 * self.x[0]), "load"), where))
            bare = ds if self.kind != "equation" and where is not tagged else tagged
            terms.append(((self.positive(0.1, 30), "capacity"), bare(2, metadata=self._rule())))
        if self.tdim < 3 and self.choose(False, False, False, True):
            terms.append(((self.constant(1e-3, 0.1), "jumps"), dS))
        if "energy" not in self.kind and self.choose(False, False, True):
            terms.append(((self.constant(-8, 8), "convection"), terms[0][1]))
        if "nonlinear" in self.kind:
            names = ["cubic", "exponential", "steepening", "area", "ramp"]
            name = self.choose(*names, *(["conductivity"] * 2 * ("energy" not in self.kind)))
            terms.append(((self.positive(0.3, 10), name), terms[self.choose(0, 1)][1]))
        return terms

    def _integrand(self, name, u):
        """The term's energy, if it has one, and its residual."""
        v, old, slope = self.v, self.old, inner(grad(u), grad(u))
        flux = inner(grad(u), grad(v))
        match name:
            case "diffusion":
                return slope / 2, flux
            case "load":
                return u, v
            case "capacity":
                return (u - old) ** 2 / 2, (u - old) * v
            case "jumps":
                jumps = ufl.jump(grad(u))
                return inner(jumps, jumps) / 2, inner(jumps, ufl.jump(grad(v)))
            case "convection":
                return None, (1 + self.x[self.tdim - 1]) * u.dx(0) * v
            case "cubic":
                return u**4, 4 * u**3 * v
            case "exponential":
                return ufl.exp(2 * u), 2 * ufl.exp(2 * u) * v
            case "steepening":
                return slope**2 / 4, slope * flux
            case "area":
                return ufl.sqrt(1 + slope), flux / ufl.sqrt(1 + slope)
            case "ramp":
                excess = ufl.conditional(u > old, u - old, 0)
                return 5 * excess**2, 10 * excess * v
            case "conductivity":
                return None, u**2 * flux

    def _make_form(self):
        """`given` is for the solver. `residual` less `right_side` is what DOLFINx assembles."""
        u, is_energy = self.u, "energy" in self.kind
        unknown = ufl.TrialFunction(self.V) if self.kind == "equation" else u
        form = sum(
            factor * self._integrand(name, unknown)[0 if is_energy else 1] * measure
            for (factor, name), measure in self._terms()
        )
        self.given, self.residual, self.right_side = form, form, None
        if is_energy:
            self.residual = ufl.derivative(form, u, self.v)
        elif self.kind == "equation":
            a, self.right_side = ufl.system(form)
            self.given, self.residual = a == self.right_side, ufl.action(a, u)

    # Bounds and boundary values

    def _make_boundary_values(self):
        self.bcs, self.boundary_values = [], []
        sides = [lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9, lambda x: x[0] > -1]
        count = self.rng.integers(0 if self.has_capacity else 1, 3)
        for k in self.rng.permutation(3)[:count]:
            facets = dolfinx.mesh.locate_entities_boundary(self.mesh, self.tdim - 1, sides[k])
            nodes = fem.locate_dofs_topological(self.V, self.tdim - 1, facets)
            self.boundary_values.append(fem.Function(self.V))
            self.bcs.append(fem.dirichletbc(self.boundary_values[-1], nodes))
        self.draw_boundary_values()

    def draw_boundary_values(self):
        for values in self.boundary_values:
            values.interpolate(self.wave(self.rng.choice([0.0, 0.04])))

    def draw_bounds(self):
        """`bounds` are Functions in V for the judge. `given_bounds` say the same in some way."""
        self.bounds, self.given_bounds = [], []
        for sign in (-1, 1):
            way = self.rng.choice(["none", "number", "function", "twin", "callable"])
            level = sign * self.rng.uniform(0.1, 0.3)
            wave, gaps = self.wave(0.05 * (way != "number"), level), self.wave(1.0)
            cut = -2 if way == "none" else 2 if way == "number" else self.rng.choice([0.4, 2])

            def heights(x, wave=wave, gaps=gaps, cut=cut, sign=sign):
                return np.where(gaps(x) < cut, wave(x), sign * np.inf)

            nodal, given = (
                fem.Function(self.V),
                fem.Function(self.V.clone() if way == "twin" else self.V),
            )
            nodal.x.array[:] = given.x.array[:] = heights(self.V.tabulate_dof_coordinates().T)
            nodal.x.scatter_forward()
            self.bounds.append(nodal)
            self.given_bounds.append(
                {"none": None, "number": level, "callable": heights}.get(way, given)
            )

    def put_ghosts_out_of_date(self):
        functions = [self.u, *self.boundary_values, *self.given_bounds]
        for function in (f for f in functions if isinstance(f, fem.Function)):
            stale = self.rng.choice([0.0, 7.0, -7.0, np.nan])
            function.x.array[self.V.dofmap.index_map.size_local :] = stale


@dataclass
class Finding:
    error: float  # relative in H1, from the nearest discrete solution; NaN if none is near
    force_error: float  # of the contact force, over the sum of the magnitudes of F's terms


class Judge:
    """Everything is gathered on every rank, since the meshes are tiny."""

    def __init__(self, draw):
        nodes = draw.V.dofmap.index_map
        self.draw, self._owned = draw, nodes.size_local
        self._numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
        trial, test = ufl.TrialFunction(draw.V), draw.v
        self._residual = fem.form(draw.residual)
        self._right_side = draw.right_side and fem.form(draw.right_side)
        self._jacobian = fem.form(ufl.derivative(draw.residual, draw.u, trial))
        self._gram = self._matrix(
            fem.form((inner(grad(trial), grad(test)) + trial * test) * ufl.dx)
        )
        self._petsc = import_module("dolfinx.fem.petsc")

    def gathered(self, array):
        return np.concatenate(COMM.allgather(np.array(array[: self._owned])))

    def put(self, values):
        self.draw.u.x.array[:] = values[self._numbers]

    def forces(self, values):
        return COMM.allreduce(self._own_forces(values))

    def _own_forces(self, values):
        """What this rank's cells add to F."""
        self.put(values)
        forces = np.zeros(values.size)
        forces[self._numbers] = fem.assemble_vector(self._residual).array
        if self._right_side:
            forces[self._numbers] -= fem.assemble_vector(self._right_side).array
        return forces

    def _matrix(self, form):
        matrix = fem.assemble_matrix(form)
        matrix.scatter_reverse()
        columns = matrix.index_map(1)
        numbers = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
        starts = matrix.indptr[: self._owned + 1]
        rows = scipy.sparse.csr_array(
            (matrix.data[: starts[-1]], numbers[matrix.indices[: starts[-1]]], starts),
            shape=(self._owned, columns.size_global),
        )
        return scipy.sparse.vstack(COMM.allgather(rows)).tocsr()

    def _derivative(self, u, forces):
        """By differences if UFL's is not that of the assembled F. FFCx can make it so, where a
        rule of one point meets another rule."""
        jacobian, height = self._matrix(self._jacobian), max(np.abs(u).max(), 1.0)
        step = height * (1e-7 if "nonlinear" in self.draw.kind else 1.0)

        def quotients(directions):
            moved = np.array([self._own_forces(u + step * direction) for direction in directions])
            return (COMM.allreduce(moved) - forces) / step

        direction = np.random.default_rng(0).random(u.size)
        mismatch = np.abs(quotients([direction])[0] - jacobian @ direction)
        if (mismatch <= 1e-4 * abs(jacobian).sum(axis=1)).all():
            return jacobian
        return scipy.sparse.csr_array(quotients(np.eye(u.size)).T)

    def _limits(self):
        """The bounds, which meet at a boundary value."""
        fixed = np.full(self.draw.u.x.array.size, np.nan)
        for bc in self.draw.bcs:
            bc.set(fixed)
        fixed = self.gathered(fixed)
        bounds = (self.gathered(bound.x.array) for bound in self.draw.bounds)
        return [np.where(np.isnan(fixed), bound, fixed) for bound in bounds]

    def _norm(self, values):
        return np.sqrt(values @ self._gram @ values)

    def finding(self, solution):
        """Polish the answer by an active-set Newton method, until F itself is in balance."""
        answer, (lower, upper) = self.gathered(self.draw.u.x.array), self._limits()
        at_answer = self.forces(answer)
        scale = (abs(self._matrix(self._jacobian)) @ np.abs(answer)).sum() + np.abs(at_answer).sum()
        u, error = np.clip(answer, lower, upper), np.nan
        for _ in range(60):
            forces = self.forces(u)
            jacobian = self._derivative(u, forces)
            target = u - forces / (abs(jacobian).sum(axis=1) + 1e-300)
            free = (lower < target) & (target < upper)
            step = np.where(free, 0.0, np.clip(target, lower, upper) - u)
            if free.any():
                block = jacobian[free][:, free].tocsc()
                step[free] = scipy.sparse.linalg.spsolve(block, -(forces + jacobian @ step)[free])
            u = u + step
            if not self._norm(step) > 0.01 * TOLERANCE * self._norm(u):
                error = self._norm(answer - u) / self._norm(u) if u.any() else self._norm(answer)
                break
        self.put(answer)
        force = at_answer @ self.gathered(solution.contact.x.array)
        return Finding(error, abs(solution.contact_force - force) / (scale or 1.0))

    def petsc_solves(self, start):
        """Whether vinewtonrsls with LU gets from `start` to a solution."""
        draw = self.draw
        self.put(np.clip(start, *self._limits()))
        for values in draw.boundary_values:
            values.x.scatter_forward()
        form = draw.residual - draw.right_side if draw.right_side else draw.residual
        options = {
            "snes_type": "vinewtonrsls",
            "snes_rtol": 1e-12,
            "snes_stol": 0,
            "snes_atol": 1e-11,
            "snes_max_it": 200,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        }
        problem = self._petsc.NonlinearProblem(
            form, draw.u, bcs=draw.bcs, petsc_options_prefix="judge_", petsc_options=options
        )
        problem.solver.setVariableBounds(*(bound.x.petsc_vec for bound in draw.bounds))
        problem.solve()
        return problem.solver.getConvergedReason() > 0


def spoil_once(draw, inequality):
    """Solve with data that should be refused, or cannot converge, and put the good ones back."""
    way = draw.rng.choice(["sign", "nan", "steps", "crossed"])
    array = draw.inputs[draw.rng.integers(len(draw.inputs))][0] if way == "nan" else None
    array = draw.diffusion.value if array is None else array
    good, start, lower = array.copy(), draw.u.x.array.copy(), inequality.lower
    array *= {"sign": -1000.0, "nan": np.nan}.get(way, 30.0)
    inequality.max_steps = 1 if way == "steps" else 30
    inequality.lower = 1.0 if way == "crossed" else lower
    with suppress(obstacle.InputError, obstacle.NotConvergedError):
        inequality.solve()
    array[...], draw.u.x.array[:] = good, start
    inequality.lower, inequality.max_steps = lower, 10000


def change(draw, inequality):
    way = draw.rng.choice(["one input", "all inputs", "bounds", "boundary values", "spoilt"])
    if way == "spoilt":
        spoil_once(draw, inequality)
    elif way == "bounds":
        draw.draw_bounds()
        inequality.lower, inequality.upper = draw.given_bounds
    elif way == "boundary values":
        draw.draw_boundary_values()
    else:
        chosen = draw.rng.permutation(len(draw.inputs))[: 1 if way == "one input" else None]
        for k in chosen:
            draw.inputs[k][1]()
    return way


def trial(seed):
    """For each solve of the draw: its result, whether PETSc solves it, and a remark."""
    draw = Draw(seed)
    judge = Judge(draw)
    inequality = obstacle.VariationalInequality(
        draw.given, draw.u, *draw.given_bounds, draw.bcs, tolerance=TOLERANCE
    )
    for step in range(draw.rng.integers(1, 5)):
        after = change(draw, inequality) if step else "the start"
        start = judge.gathered(draw.u.x.array)
        petsc_solves = judge.petsc_solves(start)
        judge.put(start)
        if draw.rng.random() < 0.5:
            draw.put_ghosts_out_of_date()
        try:
            solution = inequality.solve()
        except (obstacle.InputError, obstacle.NotConvergedError) as error:
            yield "unsolved", petsc_solves, f"after {after}: {error}"
            continue
        finding = judge.finding(solution)
        result = "right" if finding.force_error <= 1e-12 else "wrong forces"
        if not finding.error <= 10 * TOLERANCE:
            result = "wrong"
        remark = f"after {after}: error {finding.error:.1e}, of the force {finding.force_error:.1e}"
        yield result, petsc_solves, "; ".join([remark, *solution.summary["notes"]])


def tally(seeds, verbose=False):
    """Counts of draws. PETSc's count as solved only if we solve each step that PETSc does."""
    counts = Counter(
        draws=0, solves=0, wrong=0, wrong_forces=0, solved_by_petsc=0, of_those_by_us=0
    )
    for seed in seeds:
        steps = list(trial(seed))
        is_missed = any(
            result in ("wrong", "unsolved") and by_petsc for result, by_petsc, _ in steps
        )
        any_by_petsc = any(by_petsc for _, by_petsc, _ in steps)
        counts.update(
            draws=1,
            solves=len(steps),
            wrong=any(result == "wrong" for result, _, _ in steps),
            wrong_forces=any(result == "wrong forces" for result, _, _ in steps),
            solved_by_petsc=any_by_petsc,
            of_those_by_us=any_by_petsc and not is_missed,
        )
        for result, by_petsc, remark in steps:
            if COMM.rank == 0 and (verbose or result != "right"):
                peer = "solves" if by_petsc else "fails"
                print(f"seed {seed}: {result} (PETSc {peer}) {remark}", flush=True)
    return counts


def seed_range(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="+", type=seed_range, help="such as 7, or 0:1000")
    parser.add_argument("--verbose", action="store_true", help="print the right answers too")
    options = parser.parse_args()
    counts = tally(chain(*options.seeds), options.verbose)
    if COMM.rank == 0:
        print(json.dumps(counts))
    is_any_wrong = counts["wrong"] + counts["wrong_forces"] > 0
    return is_any_wrong or counts["of_those_by_us"] < 0.99 * counts["solved_by_petsc"]


if __name__ == "__main__":
    sys.exit(main())
