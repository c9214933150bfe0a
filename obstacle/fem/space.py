"""The Lagrange space of a problem, and assembly on it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from obstacle.backend import MPI, basix, dolfinx, ufl
from obstacle.compiled import Flags, Reals
from obstacle.fem.forms import compile_form
from obstacle.fem.owned_values import evaluable, nodal_values, shares_nodes
from obstacle.fem.quadrature import integrate, rule
from obstacle.fem.sampling import Field, is_ufl
from obstacle.fem.simplices import Simplices
from obstacle.mesh.data import Group
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import (
    cell_count,
    coordinate_element,
    entity_nodes,
    lagrange_space,
    node_coordinates,
    point_map,
    stretches,
)
from obstacle.mesh.layout import Forest, Layout
from obstacle.mesh.prolongation import embedding
from obstacle.multigrid.entries import add_blocks
from obstacle.multigrid.matrix import SparseMatrix, from_dolfinx
from obstacle.parallel import together

# A mesh counts as stretched if this share of its cells is so many times longer than wide.
_SHARE, _STRETCH = 0.02, 6.0

# PETSc frees its copy of a communicator with the last forest on it, and ranks collect garbage at
# different times: one would then make a new copy alone. An empty forest outlives all the others.
_ANCHORS: WeakKeyDictionary[Any, Forest] = WeakKeyDictionary()


class Lagrange:
    """Arrays over the nodes follow `layout`: V's nodes, then the further ghosts of matrix rows.

    Data enters forms as constants or as values at the quadrature points. No form holds a user's
    formula, so each is compiled once for all problems on its kind of cell.
    """

    def __init__(self, domain: Domain, degree: int, V: Any = None, coupling: Any = None) -> None:
        """The caller's own space `V` may come with a bilinear form that couples further nodes."""
        self.domain, self.degree, self.mesh = domain, degree, domain.mesh
        self.comm: MPI.Comm = self.mesh.comm
        self.V = V or (domain.linear if degree == 1 else lagrange_space(self.mesh, degree))
        self.x = node_coordinates(self.V)
        self.trial, self.test = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.prolongations = domain.prolongations
        if degree > 1:
            owned, nodes = self.V.dofmap.index_map.size_local, self.V.element.interpolation_points
            first = embedding(domain.linear, self.V.dofmap.list, owned, np.array(nodes))
            self.prolongations = (first, *domain.prolongations)

        cell = self.mesh.topology.cell_name()
        curved = self.mesh.geometry.cmaps[0].degree > 1
        self.points, weights = rule(cell, 2 * degree + 2 * curved)
        self.point_weights = weights
        self._quadrature = basix.ufl.quadrature_element(cell, points=self.points, weights=weights)
        custom = {"quadrature_points": self.points, "quadrature_weights": weights}
        self.dx = ufl.dx(self.mesh, metadata={"quadrature_rule": "custom", **custom})

        self._coupling = coupling
        if self.comm.size > 1 and self.mesh not in _ANCHORS:
            _ANCHORS[self.mesh] = Forest(self.comm, 0, *np.empty((2, 0), np.int64))
        nodes = self.V.dofmap.index_map if self.comm.size == 1 else self._sparsity.index_map(1)
        self.layout = Layout.of(self.comm, nodes)
        self.simplices = Simplices.of(self.V)
        self.length = domain.length
        sample = stretches(self.mesh)
        self.stretched = self.total(sample > _STRETCH) > _SHARE * self.layout.total(sample.size)

    @cached_property
    def integrals(self) -> Reals:
        """The integral of each basis function."""
        if self.simplices is not None:
            return self.tested(np.ones((1, len(self.points))))
        return self.functional(self.constant(1.0) * self.test * self.dx)

    def tested(self, sample: Reals) -> Reals:
        """On `simplices`: the integrals of a sample times each basis function."""
        assert self.simplices is not None
        basis = self.V.ufl_element().tabulate(0, self.points)[0]
        return self.collected(
            self.simplices.functional(sample @ (self.point_weights[:, None] * basis))
        )

    def quick_stiffness(self, diffusion: float | Reals) -> SparseMatrix | None:
        """For a sample of a scalar diffusion, and without zeros; None where forms have to do it."""
        if self.simplices is None or self.degree > 1 or self.comm.size > 1:
            return None
        if isinstance(diffusion, np.ndarray):
            diffusion = diffusion @ (self.point_weights / self.point_weights.sum())
        return self.simplices.stiffness(self.layout, np.atleast_1d(diffusion))

    @cached_property
    def weights(self) -> Reals:
        """The measure of the domain, lumped onto the nodes in positive shares."""
        if self.degree == 1:
            return self.integrals
        return self.lumped(self._cells(np.arange(cell_count(self.mesh))))

    @cached_property
    def laplacian(self) -> SparseMatrix:
        """The Gram matrix of the gradients, with an entry for every pair of coupled nodes."""
        gradients = ufl.inner(ufl.grad(self.trial), ufl.grad(self.test))
        matrix = self.matrices({"": [self.constant(1.0) * gradients * self.dx]}, prune=False)[""]
        return replace(matrix, sums=np.zeros(self.layout.size))

    def lumped(self, part: Group) -> Reals:
        return self.collected(integrate(self.V, part))

    def nodes_of(self, part: Group) -> Flags:
        marked = np.zeros(self.layout.size, np.bool_)
        dofs = self.V.dofmap.list
        marked[entity_nodes(dofs, self.V.ufl_element(), part.dim, part.entities)] = True
        self.layout.agree(marked, MPI.MAX)
        return marked

    def nodal(self, field: Field, where: Flags | None = None, elsewhere: float = 0.0) -> Reals:
        """The field's values at the nodes, or at those marked in `where`."""
        if isinstance(field.data, dict):
            return self._nodal_by_region(field, where, elsewhere)
        # Ghosts too, because data such as a cellwise Function can differ between the ranks' cells.
        count = len(self.x)
        nodes = slice(count) if where is None else np.flatnonzero(where[:count])
        values = np.full(self.layout.size, -np.inf)
        values[nodes] = field.sign * self._at_nodes(field, nodes)
        self.layout.agree(values, MPI.MAX)
        values *= field.sign
        return values if where is None else np.where(where, values, elsewhere)

    def sample(self, field: Field) -> float | Reals:
        """A constant as it is; anything else as values (cell, quadrature point)."""
        if isinstance(field.data, float):
            return float(field.data)
        return field.in_all_cells(self.domain, self.points)

    def at_points(self, u: Reals) -> Reals:
        """A function's values (cell, quadrature point)."""
        self.layout.update(u)
        basis = self.V.ufl_element().tabulate(0, self.points)[0]
        return np.asarray(u[self.V.dofmap.list[: cell_count(self.mesh)]] @ basis.T)

    def quadrature_point(self, index: int) -> Reals:
        """Where a sample's entry with this flat index lies."""
        cell, point = divmod(index, len(self.points))
        table = coordinate_element(self.mesh).tabulate(0, self.points)[0, :, :, 0]
        return point_map(self.mesh)(table, [cell])[:, 0, point]

    def constant(self, value: float) -> Any:
        return dolfinx.fem.Constant(self.mesh, np.float64(value))

    def coefficient(self, values: float | Reals) -> Any:
        """A sample in the form that UFL takes."""
        if not isinstance(values, np.ndarray):
            return self.constant(values)
        function = dolfinx.fem.Function(self._quadrature_space)
        self.fill(function, values)
        return function

    def fill(self, coefficient: Any, values: float | Reals) -> None:
        """Give another sample to a coefficient that is no constant."""
        cells = len(values) if isinstance(values, np.ndarray) else None
        coefficient.x.array[self._quadrature_space.dofmap.list[:cells]] = values

    def function(self, values: Reals, name: str = "u") -> Any:
        self.layout.update(values)
        function = dolfinx.fem.Function(self.V, name=name)
        function.x.array[:] = values[: len(self.x)]
        return function

    def compiled(self, form: Any) -> Any:
        """For a form that is to be assembled often. The methods below take it either way."""
        return form if isinstance(form, dolfinx.fem.Form) else compile_form(self.comm, form)

    def scalar(self, form: Any) -> float:
        return float(self.layout.total(dolfinx.fem.assemble_scalar(self.compiled(form))))

    def integral(self, integrand: Any) -> float:
        return self.scalar(integrand * self.dx)

    def functional(self, form: Any) -> Reals:
        values = np.zeros(self.layout.size)
        dolfinx.fem.assemble_vector(values[: len(self.x)], self.compiled(form))
        self.layout.accumulate(values)
        return values

    def collected(self, shares: Reals) -> Reals:
        """The functional whose parts on V's nodes the ranks hold."""
        values = np.pad(shares, (0, self.layout.size - shares.size))
        self.layout.accumulate(values)
        return values

    def matrices(self, sums: dict[str, list[Any]], prune: bool = True) -> dict[str, SparseMatrix]:
        """Matrices on one pattern, each a sum of forms and `Blocks`. The stiffness comes first."""
        assembled = []
        for terms in sums.values():
            matrix = dolfinx.la.matrix_csr(self._sparsity)
            for term in terms:
                if isinstance(term, tuple):
                    tables = (
                        np.ascontiguousarray(a, np.uint32)
                        for a in (matrix.indptr, matrix.indices, term[0])
                    )
                    starts, columns, nodes = tables
                    add_blocks(starts, columns, matrix.data, nodes, term[1].ravel())
                else:
                    dolfinx.fem.assemble_matrix(matrix, self.compiled(term))
            matrix.scatter_reverse()
            assembled.append(matrix)
        return dict(zip(sums, from_dolfinx(self.layout, assembled, prune), strict=True))

    def total(self, f: Reals | Flags) -> float:
        return float(self.layout.total(f.sum()))

    def first_place(self, nodes: Flags) -> Reals | None:
        """On all ranks, the point of one of the marked nodes."""
        found = self.comm.allgather(self.x[np.flatnonzero(nodes[: len(self.x)])[:1]])
        return next(iter(np.concatenate(found)), None)

    def mean(self, sample: float | Reals) -> float:
        """Over all quadrature points alike."""
        return self.total(np.asarray(sample)) / float(self.layout.total(np.size(sample)))

    def largest(self, values: float | Reals) -> float:
        return self.layout.greatest(np.asarray(values).max(initial=-np.inf))

    def relief(self, values: Reals) -> float:
        """The greatest value less the least."""
        return self.largest(values) + self.largest(-values)

    def _at_nodes(self, field: Field, nodes: Any) -> Reals:
        """A caller's Functions count by the entries that each rank owns."""
        if shares_nodes(field.data, self.V):
            values = nodal_values(field.data, self.V)[nodes]
            with together(self.comm):
                return field.checked(values, lambda: self.x[nodes].T)
        if is_ufl(field.data):
            field.check_ufl(self.mesh)
            field = replace(field, data=evaluable(field.data, field.infinity is not None))
        return field.at_nodes(self.domain, self.V, self.x, nodes)

    def _nodal_by_region(self, field: Field, where: Flags | None, elsewhere: float) -> Reals:
        choice, fields = field.regions(self.domain)
        wanted = np.ones(self.layout.size, np.bool_) if where is None else where
        best = np.full(self.layout.size, -np.inf)
        for k, part in enumerate(fields):
            nodes = wanted & self.nodes_of(self._cells(np.flatnonzero(choice == k)))
            best = np.maximum(best, field.sign * self.nodal(part, nodes, -field.sign * np.inf))
        return np.where(wanted, field.sign * best, elsewhere)

    def _cells(self, cells: Any) -> Group:
        return Group(self.mesh.topology.dim, np.column_stack([cells, 0 * cells]).astype(np.int32))

    @cached_property
    def _sparsity(self) -> Any:
        pattern = dolfinx.fem.create_sparsity_pattern(
            self.compiled(self.trial * self.test * self.dx)
        )
        if self._coupling is not None:
            dolfinx.fem.build_sparsity_pattern(pattern, self.compiled(self._coupling))
        pattern.finalize()
        return pattern

    @cached_property
    def _quadrature_space(self) -> Any:
        return dolfinx.fem.functionspace(self.mesh, self._quadrature)
