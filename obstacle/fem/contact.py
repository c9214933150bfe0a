"""From nodal contact forces to a pressure and the measure of the contact set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.conditions import Conditions
from obstacle.fem.quadrature import integrate
from obstacle.fem.space import Lagrange
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.transfer import Transfer


def contact_weights(space: Lagrange, conditions: Conditions) -> Reals:
    """The lumped measure of where the bounds apply."""
    if conditions.bounded_parts is None:
        return space.weights
    return np.sum([space.lumped(part) for part in conditions.bounded_parts], axis=0)


def density(forces: Reals, weights: Reals) -> Reals:
    return np.divide(forces, weights, out=np.zeros_like(forces), where=weights > 0)


def with_enclosed_vertices(contact: Flags, pattern: SparseMatrix, to_linear: Transfer) -> Flags:
    """A degree-2 contact set without its holes.

    A vertex's basis function has no positive integral on simplices, so an even pressure does not
    hold it on the bound. It counts if most of the other kinds of node around it are in contact.
    """
    ones = replace(pattern.zeros_like(), values=np.ones_like(pattern.values))
    votes = np.zeros(contact.size)
    votes[to_linear.new_nodes] = np.where(contact[to_linear.new_nodes], 1.0, -1.0)
    enclosed = ones @ votes > 0
    enclosed[to_linear.new_nodes] = False
    pattern.layout.update(enclosed)
    return contact | enclosed


def quadratic_pressure(
    space: Lagrange, conditions: Conditions, forces: Reals, to_linear: Transfer
) -> Reals:
    """Degree-2 forces swing between vertices and edges, so linear functions average them."""
    integrals, parts = space.integrals, conditions.bounded_parts
    if parts is not None:
        shares = [integrate(space.V, part, lambda x: np.ones(x.shape[1])) for part in parts]
        integrals = space.collected(np.sum(shares, axis=0))
    weights = to_linear.restrict(integrals * ~conditions.dirichlet)
    return to_linear.prolong(density(to_linear.restrict(forces), weights))
