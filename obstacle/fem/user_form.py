"""A caller's own UFL form and boundary conditions, reassembled only where they have changed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from obstacle.backend import MPI, basix, dolfinx, ufl
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.matrices import Matrices
from obstacle.fem.nonlinear import NonlinearForm, applied_to_one, derivative_of, with_constant
from obstacle.fem.sampling import point_text
from obstacle.fem.space import Lagrange
from obstacle.fem.splitting import split_linear, split_nonlinear
from obstacle.mesh.build import check_cells
from obstacle.mesh.domain import Domain
from obstacle.multigrid.bounds import Bounds


class Watch:
    """Notices a change in the Functions and Constants of a form or an expression."""

    def __init__(self, comm: MPI.Comm, source: Any, ignored: Any = None) -> None:
        analysis = ufl.algorithms.analysis
        functions = [f for f in analysis.extract_coefficients(source) if f is not ignored]
        self._comm, self._inputs = comm, [*functions, *analysis.extract_constants(source)]
        self._seen: list[Reals] | None = None

    def has_changed(self) -> bool:
        """Since `remember`, on any rank."""
        pairs = zip(self._arrays(), self._seen or (), strict=False)
        is_same = self._seen is not None and all(np.array_equal(*pair) for pair in pairs)
        return bool(self._comm.allreduce(not is_same, MPI.LOR))

    def remember(self) -> None:
        self._seen = [array.copy() for array in self._arrays()]

    def _arrays(self) -> list[Reals]:
        return [item.x.array if hasattr(item, "x") else item.value for item in self._inputs]


class UserForm:
    """F(u; v) = 0 off the bounds. Without a test function, F is an energy."""

    def __init__(self, F: Any, u: Any) -> None:
        V = _checked_space(u)
        residual, energy = _residual_and_energy(F, u)
        self.residual = residual
        jacobian = derivative_of(residual, u, ufl.TrialFunction(V))
        switches = ufl.algorithms.extract_type(residual, ufl.classes.Condition)
        # A jump in u has no derivative to give it away.
        self.is_linear = not any(_uses(part, u) for part in (jacobian, *switches))
        if len(jacobian.arguments()) != 2:
            raise InputError("the form has no derivative in u; is it written in another Function?")
        couples = any(i.integral_type() == "interior_facet" for i in jacobian.integrals())
        degree, domain = V.ufl_element().degree, Domain.around(V.mesh, ())
        self.space = space = Lagrange(domain, degree, V, jacobian if couples else None)

        self._energy = None if energy is None else space.compiled(energy)
        self._matrix_watch = Watch(space.comm, jacobian, u)
        self._load = np.zeros(space.layout.size)
        if self.is_linear:
            at_zero = with_constant(space, residual, u, 0.0)
            self._load_watch = Watch(space.comm, residual, u)
            forms = jacobian, applied_to_one(space, jacobian), at_zero
            self._matrix, self._sums, self._at_zero = map(space.compiled, forms)
        else:
            self._nonlinear = NonlinearForm(space, residual, jacobian, u, energy)

    def matrices(self, start: Reals, bounds: Bounds, dirichlet: Flags) -> Matrices:
        """The same object as long as they stay the same."""
        space = self.space
        if self._matrix_watch.has_changed():
            if self.is_linear:
                matrix = space.matrices({"": [self._matrix]}, prune=False)[""]
                _check_finite(space, matrix.diagonal)
                sums = space.functional(self._sums)
                self._matrices = split_linear(space, matrix, sums)
                _check_sign(space, matrix.diagonal, sums, self._matrices, bounds, dirichlet)
            else:
                self._matrices = split_nonlinear(self._nonlinear, start, bounds)
            self._matrix_watch.remember()
        return self._matrices

    def load(self) -> Reals:
        """Of a linear form. A nonlinear one keeps its load to itself."""
        if self.is_linear and self._load_watch.has_changed():
            self._load = -self.space.functional(self._at_zero)
            _check_finite(self.space, self._load)
            self._load_watch.remember()
        return self._load

    def energy(self) -> float | None:
        """At the present u, if the form is one."""
        return None if self._energy is None else self.space.scalar(self._energy)


def dirichlet_data(space: Lagrange, bcs: Iterable[Any]) -> tuple[Flags, Reals, dict[str, Flags]]:
    """The nodes, the values on them, and each condition's own nodes. A later condition wins."""
    size = space.layout.size
    dirichlet, values, supports = np.zeros(size, np.bool_), np.zeros(size), {}
    for k, bc in reversed(list(enumerate(bcs))):
        if not isinstance(bc, dolfinx.fem.DirichletBC):
            raise InputError(f"bcs[{k}] must come from dolfinx.fem.dirichletbc, not be {type(bc)}")
        if not space.V._cpp_object.contains(
            getattr(bc.function_space, "_cpp_object", bc.function_space)
        ):
            raise InputError(f"bcs[{k}] is on another function space than u")
        given = np.full(size, -np.inf)
        bc.set(given[: len(space.x)])
        nodes = np.zeros(size, np.bool_)
        nodes[bc.dof_indices()[0]] = True
        _check_finite(space, np.where(nodes, given, 0.0), f"the value of bcs[{k}]")
        owners = given[: space.layout.owned].copy()  # a ghost's value may be out of date
        space.layout.accumulate(given, MPI.MAX)
        np.copyto(given[: owners.size], owners, where=owners > -np.inf)
        space.layout.update(given)
        supports[f"bcs[{k}]"] = nodes = (given > -np.inf) & ~dirichlet
        values[nodes] = given[nodes]
        dirichlet |= nodes
    return dirichlet, values, dict(reversed(supports.items()))


def _checked_space(u: Any) -> Any:
    if not isinstance(u, dolfinx.fem.Function):
        raise InputError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}")
    V, element = u.function_space, u.function_space.ufl_element()
    fault = None
    if element.is_mixed or list(V.component()):
        fault = "a mixed or vector space" if element.is_mixed else "a part of a larger space"
    elif u.ufl_shape:
        fault = f"a vector or tensor space, with values of shape {u.ufl_shape}"
    elif element.is_quadrature or element.element_family != basix.ElementFamily.P:
        fault = f"a space of {element.family_name} elements"
    elif element.discontinuous:
        fault = "a discontinuous space"
    if fault is not None:
        raise InputError(f"u must be in a scalar, continuous Lagrange space, but is in {fault}")
    if u.x.array.dtype != np.float64:
        raise InputError(f"u must have real values in double precision, not {u.x.array.dtype}")
    check_cells(V.mesh)
    return V


def _residual_and_energy(F: Any, u: Any) -> tuple[Any, Any]:
    """A trial function stands for u, so that a == L and a - L will do too."""
    if isinstance(F, ufl.equation.Equation):
        F = F.lhs - F.rhs if isinstance(F.rhs, ufl.Form) else F.lhs if F.rhs == 0 else None
    if not isinstance(F, ufl.Form):
        hint = (
            ", not yet compiled" if isinstance(F, dolfinx.fem.Form) else ", such as integrand * dx"
        )
        raise InputError(f"F must be a UFL form{hint}; this is {type(F).__name__}")
    V, arguments = u.function_space, F.arguments()
    if len(arguments) > 2 or any(argument.ufl_function_space() != V for argument in arguments):
        raise InputError("the form's test and trial functions must be in the space of u")
    if any(
        domain.ufl_cargo() is not V.mesh._cpp_object for domain in ufl.domain.extract_domains(F)
    ):
        raise InputError("the form has a Function or a measure on another mesh than that of u")
    if not arguments:
        energy, F = F, derivative_of(F, u, ufl.TestFunction(V))
        if not F.arguments():
            raise InputError("the energy does not depend on u; is it written in another Function?")
        return F, energy
    F = ufl.algorithms.expand_derivatives(F)
    if len(arguments) == 2:
        if _uses(F, u):
            raise InputError("the form has both u and a trial function; write it in one of them")
        F = ufl.replace(F, {arguments[1]: u})
    return F, None


def _uses(expression: Any, u: Any) -> bool:
    return any(function is u for function in ufl.algorithms.extract_coefficients(expression))


def _check_finite(space: Lagrange, values: Reals, name: str = "the form") -> None:
    if (place := space.first_place(~np.isfinite(values))) is not None:
        raise InputError(f"{name} is NaN or infinite near {point_text(place)}")


def _check_sign(
    space: Lagrange,
    diagonal: Reals,
    row_sums: Reals,
    matrices: Matrices,
    bounds: Bounds,
    dirichlet: Flags,
) -> None:
    """Refuse a linear form that has the wrong sign, or that leaves a node loose.

    Between two finite bounds any reaction leaves a solution, so only the diffusion counts there.
    """
    owned = space.layout.owned
    inside, diagonal = ~dirichlet[:owned], diagonal[:owned]
    is_enclosed = np.zeros(owned, np.bool_)
    if bounds.lower is not None and bounds.upper is not None:
        is_enclosed = (np.isfinite(bounds.lower) & np.isfinite(bounds.upper))[:owned]
    # Diffusion of the right sign makes the sum of a row's other entries negative.
    has_diffusion = row_sums[:owned] - diagonal <= 0
    is_negative = (diagonal < 0) & ~(is_enclosed & has_diffusion)
    if space.total(is_negative & inside) > space.total(~is_negative & inside):
        raise InputError(
            "the form's matrix has a negative diagonal. The sign matters in an inequality: write "
            "F with +inner(grad(u), grad(v)) * dx, so that a lower bound's force is positive"
        )
    is_loose = inside & ~is_enclosed & (matrices.stiffness.diagonal[:owned] <= 0)
    if (place := space.first_place(is_loose)) is not None:
        raise InputError(
            f"the form has no diffusion and no positive reaction at {point_text(place)}, so it "
            "does not hold u there. Add a term, or a boundary condition"
        )
