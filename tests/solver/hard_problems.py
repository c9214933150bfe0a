"""Random hard problems, each judged by a solve of its own.

`python tests/solver/hard_problems.py 0 1000` runs those seeds and counts the outcomes.
"""

import sys
from collections import Counter
from dataclasses import dataclass

import independent
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import obstacle
from obstacle import Boundary, Problem, Shape
from obstacle.backend import basix, dolfinx, ufl

CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3}
ELEMENTS = [("triangle", 1)] * 8 + [("triangle", 2), *((cell, 1) for cell in CELLS)]
EPSILON = np.finfo(float).eps


@dataclass
class Draw:
    """A problem whose heights lie around `offset`, with its data as plain functions."""

    problem: Problem
    offset: float
    load: object  # without what the reaction takes up of the offset
    is_fixed: object
    flux: float


def draw(seed, elements=ELEMENTS):
    random = np.random.default_rng(seed)

    def sometimes(chance):
        return random.random() < chance

    def magnitude(low, high):
        return 10 ** random.uniform(low, high)

    cell, degree = elements[random.integers(len(elements))]
    dim = CELLS[cell]
    length = magnitude(-3, 3) if sometimes(0.3) else 1.0
    sides = length * np.array([1, magnitude(-1, 0) if sometimes(0.2) else 1, 1][:dim])
    cells, refine = int(random.integers(3, 9)), int(random.integers(1, [7, 5 - degree, 3][dim - 1]))
    if sometimes(0.2):  # no coarser mesh
        cells, refine = 2 * int(random.integers(2, [300, 24 // degree, 6][dim - 1])) + 1, 0
    cells = min(cells, 4) if dim == 3 and refine else cells
    corners = [[0] * dim, list(sides)] if dim > 1 else [0, length]
    name = ["interval", "rectangle", "box"][dim - 1]
    mesh = Shape(name, corners=corners, cells=cells, **({"cell": cell} if dim > 1 else {}))

    is_area = sometimes(0.3)
    height = length * magnitude(-1, 1) if is_area else magnitude(-6, 6) if sometimes(0.5) else 1.0
    offset = random.choice([-1, 1]) * height * magnitude(0, 6) if sometimes(0.4) else 0.0
    a = magnitude(-4, 4) if sometimes(0.4) else 1.0
    contrast = magnitude(-5, 5) if sometimes(0.15) and not is_area else 1.0
    interface = length * (cells // 2) / cells

    def wave(size):
        k, phase = 4 * random.standard_normal(3) / length, 6 * random.random()
        return lambda x: size * np.sin(k @ x + phase)

    places = [["all"], ["all"], ["left"], ["left", "right"], []][random.integers(5)]
    data = wave(height * sometimes(0.7))

    def is_fixed(x):
        low, high = x[:dim] < 1e-9 * length, x[:dim] > (1 - 1e-9) * sides[:, None]
        marks = {"all": (low | high).any(axis=0), "left": low[0], "right": high[0]}
        return np.any([marks[place] for place in places] or [0 * x[0]], axis=0)

    def bound(sign):
        gap, ripple = height * magnitude(-2, 0.3), wave(height * magnitude(-1, 0.3))
        bump = sometimes(0.5) and sign < 0
        hole, far = wave(1.0), random.choice([1e30, 1e20, 1e9 * height + abs(offset)])
        edge = random.uniform(0.3, 0.99) if sometimes(0.3) else 2
        is_pillar = sometimes(0.3)

        def side(x):
            inside = np.prod(np.sin(np.pi * x[:dim] / sides[:, None]), axis=0)
            rise = np.abs(ripple(x)) * (inside > 0.6 if is_pillar else inside)
            heights = offset + data(x) + sign * gap + rise * (bump or sign > 0)
            return np.where(hole(x) > edge, sign * far, heights)

        return side

    lower = bound(-1) if sometimes(0.85) else None
    upper = bound(1) if sometimes(0.4) else None
    if lower and upper:
        lid = upper

        def upper(x):
            return np.maximum(lid(x), lower(x))

    stiffness = a * (min(height, 0.15 * length) if is_area else height) / length**2
    mean = (
        stiffness * random.choice([-1, -1, -1, 1]) * magnitude(-6 if sometimes(0.15) else -1, 1.5)
    )
    tilt = abs(mean) * random.standard_normal(3) * sometimes(0.5) / length

    def load(x):
        return mean + tilt @ x

    reaction = a / length**2 * magnitude(-8, 3) if sometimes(0.25) else 0.0
    if sometimes(0.05) and not is_area and places:
        reaction = -a * min(contrast, 1) / length**2 * magnitude(-1, 1.3)
    flow, stabilisation = None, "none"
    if sometimes(0.2 if is_area else 0.4):
        peclet = magnitude(0, 1.5 if is_area else 4)
        spin, spread = (random.standard_normal() * sometimes(p) for p in (0.4, 0.25))
        gradient = (spread * np.eye(3) + spin * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]]))[:dim]
        drift = random.standard_normal((dim, 1)) * sometimes(0.8 if spin or spread else 1) / 2

        def flow(x):
            return a * peclet / length * (drift + gradient @ (x / length - 0.5))

        is_coarse = peclet > cells * 2**refine * min(contrast, 1)
        stabilisation = "supg" if sometimes(0.9 if is_coarse else 0.2) else "none"

    flux = stiffness * length * random.uniform(-1, 1) if sometimes(0.2) else 0.0
    boundary = [Boundary("all", flux=flux)] if flux else []
    boundary += [Boundary(place, value=lambda x: offset + data(x)) for place in places]
    options = {
        "refine": refine,
        "degree": degree,
        "diffusion": (lambda x: a * np.where(x[0] < interface, 1, contrast))
        if contrast != 1
        else a,
        "energy": "minimal-surface" if is_area else Problem(mesh).energy,
        "reaction": reaction,
        "convection": flow,
        "stabilisation": stabilisation,
        "load": lambda x: load(x) + reaction * offset,
        "lower": lower,
        "upper": upper,
        "boundary": boundary,
        "boundary_mode": "strong" if sometimes(0.15) else "multiplier",
        "tolerance": magnitude(-10, -2),
        "max_steps": 500,
    }
    if sometimes(0.25):
        axes = [np.linspace(0, side, degree * cells * 2**refine + 1) for side in sides]
        x = np.zeros((3, np.prod([len(axis) for axis in axes])))
        x[:dim] = np.reshape(np.meshgrid(*axes), (dim, -1))
        weights = np.prod(np.where((x[:dim] == 0) | (x[:dim] == sides[:, None]), 0.5, 1), axis=0)
        ends = []
        for side, sign in ((lower, -1), (upper, 1)):
            heights = np.clip(side(x) - offset, -4 * height, 4 * height) if side else sign * height
            ends.append(np.average(np.where(is_fixed(x), data(x), heights), weights=weights))
        share = random.choice([random.random(), magnitude(-3, -1), 1 - magnitude(-3, -1)])
        options["volume"] = (offset + ends[0] + share * (ends[1] - ends[0])) * np.prod(sides)
    return Draw(Problem(mesh, **options), offset, load, is_fixed, flux)


def residual_form(case, w):
    """The equation for w = u - offset, written from the manual."""
    problem, V = case.problem, w.function_space
    mesh, v, dim = V.mesh, ufl.TestFunction(V), V.mesh.topology.dim
    cell = mesh.topology.cell_name()
    kind = "gauss_jacobi" if cell in ("interval", "quadrilateral") else "xiao_gimbutas"
    points, weights = basix.make_quadrature(
        basix.CellType[cell], 2 * problem.degree, rule=basix.QuadratureType[kind]
    )
    Q = dolfinx.fem.functionspace(
        mesh, basix.ufl.quadrature_element(cell, points=points, weights=weights)
    )
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    shares = basix.ufl.element("P", cell, 1).tabulate(0, points)[0]
    x = np.einsum("pv,cva->acp", shares, corners).reshape(3, -1)

    def sampled(values):
        function = dolfinx.fem.Function(Q)
        function.x.array[Q.dofmap.list.ravel()] = values
        return function

    a = problem.diffusion(x) if callable(problem.diffusion) else problem.diffusion
    b = problem.convection(x) if problem.convection else 0 * x[:dim]
    tau = 0.0
    if problem.stabilisation == "supg":
        along = np.einsum("acp,cva->vcp", b.reshape(dim, len(corners), -1), corners[..., :dim])
        sweep = np.ptp(along, axis=0).ravel() / problem.degree
        peclet = np.maximum(sweep / (2 * a), 1e-30).astype(np.longdouble)
        share = np.where(peclet < 1e-4, peclet / 3, 1 / np.tanh(peclet) - 1 / peclet)
        tau = sweep * share / np.maximum(2 * (b * b).sum(axis=0), 1e-300)
    a, b, tau = sampled(a), ufl.as_vector([sampled(row) for row in b]), sampled(tau)
    is_area, c, flux = (
        dolfinx.fem.Constant(mesh, float(number))
        for number in (problem.energy == "minimal-surface", problem.reaction, case.flux)
    )
    slope = ufl.grad(w)
    conormal = a * slope / ufl.sqrt(1 + is_area * ufl.dot(slope, slope))
    rest = ufl.dot(b, slope) + c * w - sampled(case.load(x))
    strong = rest - (1 - is_area) * a * ufl.div(slope) if problem.degree == 2 else rest
    terms = ufl.dot(conormal, ufl.grad(v)) + rest * v + tau * strong * ufl.dot(b, ufl.grad(v))
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    return terms * ufl.dx(metadata=rule) - flux * v * ufl.ds


def reference(case, solution):
    """u - offset by semismooth Newton with direct solves, and the size of its last correction.

    It starts from the answer on trial, but ends only where its own equations hold.
    """
    problem, V = case.problem, solution.u.function_space
    w = dolfinx.fem.Function(V)
    u, x = w.x.array, np.empty((w.x.array.size, 3))
    x[:] = V.tabulate_dof_coordinates()
    if problem.degree == 1:
        x[V.dofmap.list] = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0]]
    u[:] = solution.u.x.array - case.offset
    lower, upper = (
        np.full(u.size, infinity) if side is None else side.x.array - case.offset
        for side, infinity in ((solution.lower, -np.inf), (solution.upper, np.inf))
    )
    fixed = case.is_fixed(x.T)
    if fixed.any():
        data = problem.boundary[-1].value(x.T)[fixed] - case.offset
        assert np.abs(u[fixed] - data).max() <= 1e-13 * (abs(case.offset) + np.abs(u).max())
    F = residual_form(case, w)
    forms = [dolfinx.fem.form(form) for form in (F, ufl.derivative(F, w))]
    m = independent.vector(ufl.TestFunction(V) * ufl.dx)
    gram, pressure = independent.h1_gram(V), solution.summary.get("volume_pressure", 0.0)
    history = []
    for step in range(60):
        forces = dolfinx.fem.assemble_vector(forms[0]).array - pressure * m
        A = sp.csr_array(dolfinx.fem.assemble_matrix(forms[1]).to_scipy(), copy=True)
        trial = u - forces / np.abs(A.diagonal()) if step else u
        low, high = (trial <= lower) & ~fixed, (trial >= upper) & ~fixed
        free = ~(fixed | low | high)
        move = np.select([low, high], [lower - u, upper - u])
        block, rhs = A[free][:, free], -(forces + A @ move)[free]
        if problem.volume is not None and free.any():
            unit = np.abs(A.diagonal()).mean() / m.max()
            column = sp.csr_array(unit * m[free, None])
            block = sp.block_array([[block, -column], [column.T, None]])
            rhs = np.append(rhs, unit * (problem.volume - case.offset * m.sum() - m @ (u + move)))
        if free.any():
            correction = splu(sp.csc_array(block)).solve(rhs)
            move[free] = correction[: free.sum()]
            pressure += unit * correction[-1] if len(rhs) > free.sum() else 0.0
        u += move
        history.append(np.sqrt(abs(move @ gram @ move)))
        if step >= 2 and max(history[-2:]) <= 0.01 * allowance(case, gram, m, u):
            break
    return u.copy(), max(history[-2:]), gram, m


def allowance(case, gram, m, u):
    """Ten tolerances of the H1 norm of u less its mean, and the rounding of the heights."""
    relief = u - m @ u / m.sum()
    rounding = 2 * EPSILON * (abs(case.offset) + np.abs(u).max()) * np.sqrt(gram.diagonal().sum())
    return 10 * case.problem.tolerance * np.sqrt(abs(relief @ gram @ relief)) + rounding


def judge(case):
    """The outcome, and what there is to say about it."""
    try:
        solution = obstacle.solve(case.problem)
    except obstacle.InputError as error:
        return "refused", str(error)
    except obstacle.NotConvergedError as error:
        return "no solution" if "no solution" in str(error) else "not converged", str(error)
    u, doubt, gram, m = reference(case, solution)
    error = solution.u.x.array - case.offset - u
    allowed = allowance(case, gram, m, u)
    share = np.sqrt(abs(error @ gram @ error)) / allowed if error.any() else 0.0
    outcome = "undecided" if not doubt <= 0.3 * allowed else "right" if share <= 1 else "WRONG"
    return outcome, f"{solution.steps} steps, {share:.2g} of the allowed error"


def describe(case):
    problem = case.problem
    words = [f"{problem.mesh.cell} {problem.mesh.cells}x2^{problem.refine} P{problem.degree}"]
    words += [f"tol {problem.tolerance:.0e}", *(b.where[0] for b in problem.boundary if b.value)]
    marks = {
        "area": problem.energy == "minimal-surface",
        "flow": problem.convection,
        "supg": problem.stabilisation == "supg",
        "volume": problem.volume is not None,
        "jump": callable(problem.diffusion),
        f"reaction {problem.reaction:.0e}": problem.reaction,
        **{name: getattr(problem, name) for name in ("lower", "upper")},
        **{name: getattr(case, name) for name in ("offset", "flux")},
    }
    return ", ".join(words + [name for name, is_there in marks.items() if is_there])


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        case = draw(seed)
        outcome, detail = judge(case)
        counts[outcome] += 1
        print(f"{seed} {outcome}: {detail} [{describe(case)}]", flush=True)
    print(dict(counts))
