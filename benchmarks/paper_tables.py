"""Rerun the two experiments that close Briceno-Arias and Davis's paper, and time the driver.

    python benchmarks/paper_tables.py [--quick] [linear] [steps] [entropy] [overhead]

Data is standard normal and seeded; every method starts from x = 1/2, u = 0, and stops by the
paper's rule |z+ - z| < tolerance |z|. Times are process CPU times on one BLAS thread, without the
norm estimates. "seconds" is one whole run. The machine's load may change between long runs, so the
time ratio comes from interleaved samples of each run's first steps, scaled by the resolvents used.
"""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

import fbhf_core as fc
from fbhf_core.applications import minimize_constrained

SAMPLE = 100
PARTS = ("linear", "steps", "entropy", "overhead")
# For each part: the default, then --quick.
SIZES = {"linear": (1000, 200), "steps": (200, 60), "entropy": (100, 20), "overhead": (2000, 2000)}
DRAWS = {"linear": (1, 1), "steps": (3, 1), "entropy": (1, 1), "overhead": (1, 1)}


@dataclass(frozen=True)
class Outcome:
    x: np.ndarray
    steps: int
    gradients: int
    resolvents: int
    converged: bool


@dataclass(frozen=True)
class Instance:
    """One random draw: the methods to run on it, its objective and its largest constraint."""

    runs: dict[str, Callable[..., Outcome]]
    objective: Callable[[np.ndarray], float]
    constraint: Callable[[np.ndarray], float]


def paper_rule(state: fc.State) -> float:
    size = np.linalg.norm(state.point)
    return float(np.linalg.norm(state.move) / size) if size else math.inf


def ours(solver: Callable[..., fc.Result], tolerance: float, **options: Any) -> Outcome:
    options.setdefault("max_steps", 200_000)
    result = solver(tolerance=tolerance, residual=paper_rule, raise_on_failure=False, **options)
    calls = result.evaluations
    return Outcome(result.answer, result.steps, calls["C1"], calls["A"], result.converged)


def draw(size: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A with size / 2 rows, b, and D with size / 20 rows."""
    random = np.random.default_rng(seed)
    shapes = (size // 2, size), (size // 2,), (max(size // 20, 1), size)
    A, b, D = (random.standard_normal(shape) for shape in shapes)
    return A, b, D


def linear_problem(
    A: np.ndarray, b: np.ndarray, D: np.ndarray
) -> tuple[fc.PrimalDual, float, float]:
    """min |A x - b|^2 / 2 over [0, 1]^N with D x <= 0; also beta and L."""
    gradient, L = fc.least_squares(A, b), fc.operator_norm(D)
    dual = fc.Dual(fc.Matrix(D, norm=L), B_inverse=fc.prox.Box(lower=0))
    return fc.PrimalDual(A=fc.prox.Box(0, 1), C1=gradient, duals=dual), gradient.beta, L


def linear(size: int, seed: int, every_step: bool) -> Instance:
    A, b, D = draw(size, seed)
    problem, beta, L = linear_problem(A, b, D)

    def tseng(delta: float) -> fc.Tseng:
        return fc.Tseng(delta / (1 / beta + L))

    def fbhf(delta: float) -> fc.FBHF:
        return fc.FBHF(delta / 4 * fc.largest_step(beta, L), check_steps=delta < 4)

    def condat_vu(sigma: float) -> fc.CondatVu:
        sigma *= 2000 / size  # 1 / beta and L^2 both grow like the size
        return fc.CondatVu((1 - 1e-9) / (0.5 / beta + sigma * L**2), sigma)

    search = fc.LineSearch(epsilon=0.88, shrink=0.9, theta=0.316)
    methods: dict[str, Any] = {
        "Tseng 0.99": tseng(0.99),
        "FBHF 3.99": fbhf(3.99),
        "Condat-Vu 0.0008": condat_vu(0.0008),
        "FBHF-LS": fc.FBHF(search),
    }
    if every_step:
        methods["Tseng-LS"] = fc.Tseng(search)
        methods |= {f"Tseng {delta}": tseng(delta) for delta in (0.8, 0.9)}
        methods["FBHF 3.2"] = fbhf(3.2)
        methods |= {f"Condat-Vu {s}": condat_vu(s) for s in (0.0125, 0.0031, 0.0002)}
    run = partial(ours, partial(fc.solve, problem, np.full(size, 0.5)), 1e-7)
    runs = {name: partial(run, method=method) for name, method in methods.items()}
    for delta in (4.4, 4.7) if every_step else ():  # beyond the theorem, so it may never end
        runs[f"FBHF {delta}"] = partial(run, method=fbhf(delta), max_steps=100 * size)
    runs["FBHF 3.99, Anderson"] = partial(run, method=fbhf(3.99), acceleration=fc.Anderson())
    return Instance(dict(runs), lambda x: np.sum((A @ x - b) ** 2) / 2, lambda x: np.max(D @ x))


def entropy(size: int, seed: int, share: float, tolerance: float, scipy: bool) -> Instance:
    """min |A x - b|^2 / 2 over [0.001, 1]^N with sum x (ln x - 1) <= -share N."""
    A, b, _ = draw(size, seed)
    gradient, start = fc.least_squares(A, b), np.full(size, 0.5)

    def h(x: np.ndarray) -> float:
        return np.sum((A @ x - b) ** 2) / 2

    def g(x: np.ndarray) -> float:
        return x @ (np.log(x) - 1) + share * size

    def peer(method: str, options: dict[str, float]) -> Outcome:
        second = method == "trust-constr"
        hessian = A.T @ A if second else None
        curvature = {"hess": lambda x, u: sparse.diags_array(u[0] / x)} if second else {}
        # A dense row would make trust-constr factor the bounds' rows as dense too.
        row = sparse.csr_array if second else np.asarray
        found = optimize.minimize(
            h,
            start,
            jac=gradient.apply,
            hess=(lambda x: hessian) if second else None,
            method=method,
            bounds=optimize.Bounds(0.001, 1, keep_feasible=True),
            constraints=optimize.NonlinearConstraint(
                g, -np.inf, 0, jac=lambda x: row(np.log(x)[None]), **curvature
            ),
            options={"maxiter": 300, **options},
        )
        return Outcome(found.x, found.nit, found.njev, 0, found.success)

    box = fc.prox.Box(0.001, 1)
    solver = partial(minimize_constrained, gradient, g, start, jacobian=np.log, penalty=box)
    run = partial(ours, solver, tolerance)
    printed = fc.LineSearch(epsilon=0.88, shrink=0.9, theta=0.707)  # beyond FBHF's theorem
    proved = fc.FBHF(fc.LineSearch(epsilon=0.88, shrink=0.9, theta=0.346))
    runs: dict[str, Callable[..., Outcome]] = {
        "Tseng-LS": partial(run, method=fc.Tseng(printed)),
        "FBHF-LS": partial(run, method=fc.FBHF(printed, check_steps=False)),
        "FBHF-LS, theta 0.346": partial(run, method=proved),
        "the same, Anderson": partial(run, method=proved, acceleration=fc.Anderson()),
    }
    if scipy:
        runs["SLSQP"] = partial(peer, "SLSQP", {"ftol": 1e-10})
        runs["trust-constr"] = partial(peer, "trust-constr", {"gtol": 1e-8, "xtol": 1e-11})
    return Instance(runs, h, g)


def timed[T](run: Callable[[], T]) -> tuple[T, float]:
    begin = time.process_time()
    return run(), time.process_time() - begin


def table(title: str, make: Callable[[int], Instance], draws: int, repeats: int) -> None:
    """Print means over the draws, and their ratios to the first method's."""
    rows: dict[str, list[list[float]]] = {}
    for seed in range(draws):
        instance = make(seed)
        whole = {name: timed(run) for name, run in instance.runs.items()}
        samples = {name: [] for name, (outcome, _) in whole.items() if outcome.resolvents}
        for _ in range(repeats):
            for name, costs in samples.items():
                sample, seconds = timed(partial(instance.runs[name], max_steps=SAMPLE))
                costs.append(seconds / sample.resolvents * whole[name][0].resolvents)
        for name, (outcome, seconds) in whole.items():
            fair = float(np.median(samples.get(name, seconds)))  # SciPy's runs are not sampled
            quality = instance.objective(outcome.x), instance.constraint(outcome.x)
            row = [outcome.steps, outcome.gradients, seconds, fair, *quality, outcome.converged]
            rows.setdefault(name, []).append(row)
    print(f"\n{title}; {draws} draw(s), {repeats} timing sample(s) of {SAMPLE} steps")
    print(
        f"{'method':22}{'steps':>8}{'ratio':>7}{'gradients':>11}{'seconds':>9}{'ratio':>7}"
        f"{'objective':>16}{'constraint':>12}"
    )
    means = {name: np.mean(row, axis=0) for name, row in rows.items()}
    first = next(iter(means.values()))
    for name, (steps, gradients, seconds, fair, objective, constraint, converged) in means.items():
        note = "" if converged == 1 else f"  {round((1 - converged) * draws)} did not converge"
        print(
            f"{name:22}{steps:8.0f}{steps / first[0]:7.3f}{gradients:11.0f}{seconds:9.2f}"
            f"{fair / first[3]:7.3f}{objective:16.9g}{constraint:12.1e}{note}",
            flush=True,
        )


def overhead(size: int, repeats: int, steps: int = 50) -> None:
    """The driver, with its default stopping test, against the same steps written out."""
    A, b, D = draw(size, 0)
    problem, beta, L = linear_problem(A, b, D)
    gamma = 3.99 / 4 * fc.largest_step(beta, L)

    def by_hand() -> np.ndarray:
        x, u = np.full(size, 0.5), np.zeros(len(D))
        for _ in range(steps):
            Dx = D @ x
            y = np.clip(x - gamma * (A.T @ (A @ x - b) + D.T @ u), 0, 1)
            v = np.maximum(u + gamma * Dx, 0)
            x_next, u_next = y + gamma * (D.T @ (u - v)), v + gamma * (D @ y - Dx)
            move = math.hypot(np.linalg.norm(x_next - x), np.linalg.norm(u_next - u))
            if move < 1e-7 * math.hypot(np.linalg.norm(x), np.linalg.norm(u)):
                break
            x, u = x_next, u_next
        return y

    def by_driver() -> np.ndarray:
        options: dict[str, Any] = {"tolerance": 1e-7, "max_steps": steps, "raise_on_failure": False}
        return fc.solve(problem, np.full(size, 0.5), fc.FBHF(gamma), **options).answer

    np.testing.assert_allclose(by_driver(), by_hand(), atol=1e-10)
    times = np.array([[timed(by_hand)[1], timed(by_driver)[1]] for _ in range(repeats)])
    hand, driver = 1e6 * np.median(times, axis=0) / steps
    low, middle, high = 100 * (np.percentile(times[:, 1] / times[:, 0], [25, 50, 75]) - 1)
    print(
        f"\nDriver against a NumPy loop, N = {size}; {repeats} interleaved pairs of {steps} steps\n"
        f"{driver:.0f} against {hand:.0f} microseconds a step; the driver adds {middle:.1f} % "
        f"(quartiles {low:.1f} and {high:.1f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes: under a minute")
    parser.add_argument("--size", type=int, help="N (the paper: 2000; entropy 200 to 3000)")
    parser.add_argument("--draws", type=int, help="random draws (the paper: 1 or 20)")
    parser.add_argument("--repeats", type=int, help="timing samples; the median counts")
    parser.add_argument(
        "--shares",
        type=float,
        nargs="+",
        default=[0.2, 0.4, 0.6, 0.8],
        help="entropy: the values of -r / N",
    )
    parser.add_argument("--tolerance", type=float, default=1e-11, help="entropy: when to stop")
    parser.add_argument("--no-scipy", action="store_true", help="entropy: leave out SciPy")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no part named {unknown.pop()}; choose from {', '.join(PARTS)}")
    for name, least in ("size", 2), ("draws", 1), ("repeats", 1):
        if getattr(given, name) is not None and getattr(given, name) < least:
            parser.error(f"--{name} must be at least {least}")

    for part in given.parts or PARTS:
        size = given.size or SIZES[part][given.quick]
        draws = given.draws or DRAWS[part][given.quick]
        if part == "overhead":
            overhead(size, given.repeats or (9 if given.quick else 31))
        elif part == "entropy":
            for share in given.shares:
                make = partial(
                    entropy, size, share=share, tolerance=given.tolerance, scipy=not given.no_scipy
                )
                title = f"Entropy constraint, N = {size}, r = -{share} N, to {given.tolerance:g}"
                table(title, make, draws, given.repeats or 7)
        else:
            make = partial(linear, size, every_step=part == "steps")
            table(f"Linear inequalities, N = {size}", make, draws, given.repeats or 7)


if __name__ == "__main__":
    main()
