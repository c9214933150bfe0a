"""A caller's own UFL form and boundary conditions, reassembled only where they have changed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from obstacle.backend import MPI, dolfinx, ufl
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.finite_differences import FiniteDifferences, absolute_row_sums
from obstacle.fem.form_faults import MatrixFaults, check_finite
from obstacle.fem.forms import compile_plainly
from obstacle.fem.given_form import check_space, is_affine, read_form
from obstacle.fem.matrices import Matrices
from obstacle.fem.measure_rules import QuadratureRules, tag_arrays, untagged_measures
from obstacle.fem.nonlinear import NonlinearForm, applied_to_one, derivative_of
from obstacle.fem.owned_values import boundary_values, has_stale_ghosts
from obstacle.fem.space import Lagrange
from obstacle.fem.splitting import split_linear, split_nonlinear
from obstacle.fem.watch import Watch
from obstacle.mesh.domain import Domain
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.matrix import SparseMatrix

_MISMATCH = (
    "the Jacobian did not match F as DOLFINx assembles it, so the solver worked on F itself, "
    "which is slower"
)
_ONE_POINT_RULE = (
    ". If one term has a quadrature rule of one point, FFCx may use its values in other terms "
    "over the same cells too: give it a quadrature_degree of 2 or more"
)


class UserForm:
    """F(u; v) = 0 off the bounds. Without a test function, F is an energy.

    A linear F is restated as a matrix and a load. Any other is assembled at each iterate.
    After an exception the object may be half updated, and must not be used again.
    """

    def __init__(self, F: Any, u: Any) -> None:
        check_space(u)
        V, given = u.function_space, read_form(F, u)
        self._u, self._given = u, given
        self.residual = given.left if given.right is None else given.left - given.right
        rules = QuadratureRules.of(given.left)
        self._jacobian = derivative_of(rules.imposed_on(given.left), u, ufl.TrialFunction(V))
        if len(self._jacobian.arguments()) != 2:
            raise InputError("the form has no derivative in u; is it written in another Function?")
        self.is_linear = is_affine(given.left, self._jacobian, u)
        self.is_restated = self.is_linear
        self._mixes_one_point_rule = rules.mixes_one_point_rule

        couples = any(i.integral_type() == "interior_facet" for i in self._jacobian.integrals())
        degree, domain = V.ufl_element().degree, Domain.around(V.mesh, ())
        self.space = space = Lagrange(domain, degree, V, self._jacobian if couples else None)

        self._left = compile_plainly(space.comm, given.left)
        self._right = None if given.right is None else compile_plainly(space.comm, given.right)
        self._energy = None if given.energy is None else space.compiled(given.energy)
        # By the residual's rules, so that the residual is exactly its gradient.
        self._potential = None if given.energy is None else rules.imposed_on(given.energy)
        if self.is_restated:
            self._matrix = space.compiled(self._jacobian)
            self._row_sums = space.compiled(applied_to_one(space, self._jacobian))
            self._watch_inputs(given.sides)
        else:
            self.stop_restating()

        sides = given.sides
        self.mesh_watch = Watch(
            space.comm, lambda: [V.mesh.geometry.x, *(a for s in sides for a in tag_arrays(s))]
        )
        self.mesh_watch.remember()

    def stop_restating(self) -> None:
        """From now on the solver works on F itself, even if that is linear."""
        self.is_restated = False
        self._nonlinear = _CallersForm(
            self.space, self._left, self._jacobian, self._u, self._potential
        )
        if self.is_linear or self._mixes_one_point_rule:
            self._nonlinear.differences = FiniteDifferences(self._nonlinear.residual)
        self._watch_inputs(self._given.sides[1:])

    def assemble(self, start: Reals, bounds: Bounds, dirichlet: Flags) -> tuple[Matrices, Reals]:
        """The matrices and the load. Each is the same object as long as it stays the same.

        The load of a form that is not restated is only the L of a == L.
        """
        if self._matrix_watch.has_changed():
            if self.is_restated:
                self._matrices = self._linear_matrices()
            else:
                self._matrices = split_nonlinear(self._nonlinear, start, bounds)
            self._matrix_watch.remember()
        if self._load_watch.has_changed():
            zero = np.zeros(self.space.layout.size)
            if self.is_restated:
                self._load = -self.forces(zero)
            else:
                self._load = zero if self._right is None else self.space.functional(self._right)
            check_finite(self.space, self._load)
            self._load_watch.remember()
        if self.is_restated:
            self._faults.check(self._load, start, bounds, dirichlet)
        return self._matrices, self._load

    def forces(self, values: Reals) -> Reals:
        """The caller's F, as DOLFINx assembles it. u is left with these `values`."""
        self.space.layout.update(values)
        self._u.x.array[:] = values[: len(self.space.x)]
        forces = self.space.functional(self._left)
        if self._right is not None:
            forces -= self.space.functional(self._right)
        return forces

    def row_magnitudes(self, answer: Reals) -> Reals:
        """The sum of the absolute values in each row of the Jacobian, near the `answer`."""
        if self.is_restated:
            return self._row_magnitudes
        return absolute_row_sums(self._nonlinear.last_jacobian or self._nonlinear.jacobian(answer))

    def energy(self) -> float | None:
        """At the present u, if the form is one."""
        return None if self._energy is None else self.space.scalar(self._energy)

    def notes(self) -> list[str]:
        """On what DOLFINx assembles without complaint, though the caller can hardly mean it."""
        notes = [
            f"the form has no subdomain_data for {measure}, so DOLFINx integrates it over nothing"
            for side in self._given.sides
            for measure in untagged_measures(side)
        ]
        if not self.is_restated and (self.is_linear or self._nonlinear.has_mismatch):
            notes.append(_MISMATCH + _ONE_POINT_RULE * self._mixes_one_point_rule)
        if self.space.comm.size > 1:
            reads_ghost_cells = bool(self.residual.integrals_by_type("interior_facet"))
            notes += [
                f"the ghosts of the form's Function {function.name!r} differ from their owners, "
                "and DOLFINx assembles them as they are: call its x.scatter_forward()"
                for function in self.residual.coefficients()
                if function is not self._u
                and (reads_ghost_cells or _is_continuous(function))
                and has_stale_ghosts(function)
            ]
        return notes

    def _watch_inputs(self, load_forms: list[Any]) -> None:
        self._matrix_watch = Watch.of_inputs(self.space.comm, [self._jacobian], self._u)
        self._load_watch = Watch.of_inputs(self.space.comm, load_forms, self._u)

    def _linear_matrices(self) -> Matrices:
        space = self.space
        matrix = space.matrices({"": [self._matrix]}, prune=False)[""]
        self._row_magnitudes = absolute_row_sums(matrix)
        check_finite(space, self._row_magnitudes)
        self._faults = MatrixFaults(space, self._jacobian, matrix, self._row_magnitudes)
        return split_linear(space, matrix, space.functional(self._row_sums))


class _CallersForm(NonlinearForm):
    """Keeps the Jacobian that the solver asked for last, which spares the verdict its own."""

    last_jacobian: SparseMatrix | None = None
    differences: FiniteDifferences | None = None  # to check a Jacobian that is in doubt

    @property
    def has_mismatch(self) -> bool:
        return self.differences is not None and self.differences.found_mismatch

    def jacobian(self, u: Reals, *args: Any, **kwargs: Any) -> SparseMatrix:
        jacobian = super().jacobian(u, *args, **kwargs)
        if self.differences is not None:
            jacobian = self.differences.checked(jacobian, u)
        self.last_jacobian = jacobian
        return jacobian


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
        given, listed = np.full(size, -np.inf), bc.dof_indices()[0]
        boundary_values(bc, given[: len(space.x)])
        nodes = np.zeros(size, np.bool_)
        nodes[listed] = True
        check_finite(space, np.where(nodes, given, 0.0), f"the value of bcs[{k}]")
        space.layout.agree(given, MPI.MAX)  # not every rank that has a node need list it
        supports[f"bcs[{k}]"] = nodes = (given > -np.inf) & ~dirichlet
        values[nodes] = given[nodes]
        dirichlet |= nodes
    return dirichlet, values, dict(reversed(supports.items()))


def _is_continuous(function: Any) -> bool:
    """Whether cells share any of its entries."""
    element = function.function_space.ufl_element()
    return any(any(counts) for counts in element.num_entity_dofs[:-1])
