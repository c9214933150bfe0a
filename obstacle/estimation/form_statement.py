"""Reading the terms of an equation off a caller's own form."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from obstacle.backend import dolfinx, ufl
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.estimation.statement import Statement, Terms, TermSampler
from obstacle.fem.batches import Batch, Frame, Points, applied, batches
from obstacle.fem.forms import compile_expression
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.domain import cell_entities
from obstacle.mesh.geometry import cell_count, entity_nodes


class FormStatement:
    """A residual whose integrands are flux . grad v + source v, linearised at the present u.

    Raises `InputError` for a form of another kind.
    """

    def __init__(self, space: Lagrange, residual: Any, u: Any, is_linear: bool) -> None:
        self._space, self._u, self._is_linear = space, u, is_linear
        self._v, self._du = residual.arguments()[0], ufl.TrialFunction(u.function_space)
        self._in_cells: list[tuple[Flags, Any]] = []
        on_facets = []
        for integral in ufl.algorithms.expand_derivatives(residual).integrals():
            if fault := _fault(integral, u, self._v):
                raise InputError(f"there is no error bound or estimate for a form with {fault}")
            if integral.integral_type() == "cell":
                self._in_cells.append(
                    (self._members(integral), self._cell_terms(integral.integrand()))
                )
            else:
                on_facets.append((self._members(integral), integral.integrand()))
        self._natural = self._boundary_terms(on_facets)

    def __call__(self, dirichlet: Flags, lower: Any, upper: Any) -> Statement:
        """Boundary values are the function that their nodal values define."""
        space, exterior = self._space, self._space.domain.exterior
        nodes = entity_nodes(
            space.V.dofmap.list, space.V.ufl_element(), exterior.dim, exterior.entities
        )
        is_valued = dirichlet[nodes].all(axis=1)
        lower, upper = (
            None if getattr(s, "function_space", None) is space.V else s for s in (lower, upper)
        )
        valued = (
            Group(exterior.dim, exterior.entities[is_valued]),
            Field("the boundary value", None),
        )
        natural = [
            (Group(exterior.dim, exterior.entities[members & ~is_valued]), flux, robin)
            for members, flux, robin in self._natural
        ]
        sides = Field("the lower bound", lower, -np.inf), Field("the upper bound", upper, np.inf)
        return Statement(self._terms, [valued], natural, *sides, self._caveat())

    def _members(self, integral: Any) -> Flags:
        """Of the owned cells, or of the exterior facets."""
        mesh = self._space.mesh
        exterior = self._space.domain.exterior
        tags = integral.subdomain_data()
        is_cell, names = integral.integral_type() == "cell", integral.subdomain_id()
        keys = np.arange(cell_count(mesh)) if is_cell else exterior.entities @ [8, 1]
        if names in ("everywhere", ("everywhere",)):
            return np.ones(keys.size, np.bool_)
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            raise InputError("an error bound needs the form's subdomains as MeshTags")
        tagged = tags.indices[np.isin(tags.values, names)]
        return np.isin(keys, tagged if is_cell else cell_entities(mesh, tags.dim, tagged) @ [8, 1])

    def _parts(self, integrand: Any, argument: Any) -> list[Any]:
        """The factors of the argument's gradient, and last that of the argument itself."""
        gdim = self._space.mesh.geometry.dim
        return [
            ufl.replace(
                integrand, {ufl.grad(argument): ufl.as_vector(unit[:-1]), argument: unit[-1]}
            )
            for unit in np.eye(gdim + 1).tolist()
        ]

    def _derivative(self, expression: Any) -> Any:
        # UFL differentiates forms more reliably than bare expressions.
        form = ufl.derivative(expression * ufl.dx(self._space.mesh), self._u, self._du)
        return sum(
            (i.integrand() for i in ufl.algorithms.expand_derivatives(form).integrals()), ufl.zero()
        )

    def _cell_terms(self, integrand: Any) -> Any:
        """A vector: the flux and the source, and then their derivatives in grad u and u."""
        values = self._parts(integrand, self._v)
        slopes = [self._parts(self._derivative(value), self._du) for value in values]
        anchor = ufl.SpatialCoordinate(self._space.mesh)[0]  # an expression has to mention a mesh
        return ufl.as_vector([*values, *(entry for row in slopes for entry in row), anchor])

    def _boundary_terms(
        self, integrals: list[tuple[Flags, Any]]
    ) -> list[tuple[Flags, Field, Field]]:
        """For each set of facets that the same integrals cover."""
        if not integrals:
            return []
        covers, terms = np.array([members for members, _ in integrals]).T, []
        everywhere = self._space.comm.allgather(np.unique(covers, axis=0))
        for cover in (row for row in np.unique(np.concatenate(everywhere), axis=0) if row.any()):
            total = sum(
                integrand for (_, integrand), on in zip(integrals, cover, strict=True) if on
            )
            source = self._parts(total, self._v)[-1]
            robin = self._parts(self._derivative(source), self._du)[-1]
            flux = Field("the boundary term", robin * self._u - source)
            terms.append(((covers == cover).all(axis=1), flux, Field("its derivative", robin)))
        return terms

    def _evaluator(self, points: Points) -> Any:
        mesh, size = self._space.mesh, self._space.mesh.geometry.dim + 1
        compiled = [
            (m, compile_expression(mesh.comm, e, points.reference)) for m, e in self._in_cells
        ]

        def evaluate(batch: Batch) -> tuple[Reals, Reals]:
            total = np.zeros((size * (size + 1) + 1, len(points.reference), len(batch.cells)))
            for members, expression in compiled:
                if (some := members[batch.cells]).any():
                    total[:, :, some] += expression.eval(mesh, batch.cells[some]).T
            derivative = np.nan_to_num(total[size:-1], posinf=0.0, neginf=0.0)
            return total[:size], derivative.reshape(size, size, *total.shape[1:])

        return evaluate

    def _terms(self, points: Points, has_load: bool = True) -> TermSampler:
        basis = self._space.V.ufl_element().tabulate(0, points.reference)[0]
        return partial(self._sample, self._evaluator(points), basis)

    def _sample(self, evaluate: Any, basis: Reals, batch: Batch, frame: Frame, *_: Any) -> Terms:
        values, derivative = evaluate(batch)
        u = basis @ self._u.x.array[self._space.V.dofmap.list[batch.cells].T]
        tensor, reaction = derivative[:-1, :-1], derivative[-1, -1]
        entries = list((tensor + tensor.swapaxes(0, 1)).reshape(-1, *u.shape) / 2)
        flux = applied(frame.gradients, values[:-1])
        return Terms(frame.pulled_back(entries), reaction, reaction * u - values[-1], flux)

    def _caveat(self) -> str | None:
        """From the terms' values at the space's own quadrature points."""
        if not self._is_linear:
            return "the form is nonlinear"
        space, found = self._space, np.zeros(3)
        evaluate = self._evaluator(points := Points(space.domain, space.points))
        slopes = space.V.ufl_element().tabulate(1, space.points)[1:]
        for batch in batches(points):
            (values, derivative), frame = evaluate(batch), batch.frame(points)
            tensor = derivative[:-1, :-1]
            nodal = self._u.x.array[space.V.dofmap.list[batch.cells].T]
            flux = applied(tensor, applied(frame.gradients.swapaxes(0, 1), slopes @ nodal))
            size = np.abs(tensor).max(axis=(0, 1))
            noise = 1e-10 * size * np.abs(nodal).max() * np.abs(frame.gradients).max(axis=(0, 1))
            is_skew = (np.abs(tensor - tensor.swapaxes(0, 1)) > 1e-10 * size).any()
            has_flow = derivative[-1, :-1].any() or derivative[:-1, -1].any()
            found += [has_flow, is_skew, (np.abs(values[:-1] - flux) > noise).any()]
        caveats = (
            "the form has convection",
            "its diffusion is not symmetric",
            "its load acts on grad v",
        )
        return next((c for c, n in zip(caveats, space.layout.total(found), strict=True) if n), None)


def _fault(integral: Any, u: Any, v: Any) -> str | None:
    extract, integrand = ufl.algorithms.extract_type, integral.integrand()
    operands = [gradient.ufl_operands[0] for gradient in extract(integrand, ufl.classes.Grad)]
    if integral.integral_type() not in ("cell", "exterior_facet"):
        return "integrals over inner facets, edges or points"
    if any(isinstance(o, ufl.classes.Grad) and o.ufl_operands[0] in (u, v) for o in operands):
        return "second derivatives"
    if any(f.ufl_element().is_quadrature for f in ufl.algorithms.extract_coefficients(integrand)):
        return "data that exist only at quadrature points"
    if integral.integral_type() != "cell" and (
        any(o is u or o == v for o in operands)
        or extract(integrand, ufl.classes.GeometricFacetQuantity)
    ):
        return "gradients, normals or facet sizes in a boundary integral"
    return None
