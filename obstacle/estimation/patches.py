"""The local problems of the equilibrated flux, one around each vertex.

The method is that of Braess and Schöberl, in Raviart-Thomas fields of degree two. In a cell with
barycentric coordinates l, the field l_b (x_b - x_j) / volume has a unit flow through the facet
opposite to vertex j, and none through the others. Its coefficient is the cell's "flow (j, b)". The
other fields of the space are bubbles, which the divergence fixes.

Around a vertex, the flows are to come as near as they can to the discrete flux times that vertex's
hat function, while they match across facets and balance each cell's source. Conjugate gradients
find them, and every iterate is balanced. In a patch, a cell's vertex 0 is the centre.
Most patches in 2D take the direct way of `rings`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from obstacle.compiled import IndexTable, Indices, Reals, RealTable, allocating_kernel, piece
from obstacle.estimation.rings import find_ring, has_data, solve_ring
from obstacle.fem.simplices import edge_number

_GAIN = 1e-2  # of a patch's squared distance: a step that promises less is not taken


@cache
def equilibration(d: int) -> Callable[..., int]:
    """The kernel for simplices of dimension d. It is compiled for that, which unrolls its loops."""
    width, stride = d + 1, d * (d + 1)

    def equilibrate(
        cells: IndexTable,  # their vertices
        first: Indices,  # with the next, as from `seats_of`: the vertices that get a patch
        seats: Indices,
        lengths: RealTable,  # of the edges, squared in the inverse diffusion, over the volume
        outflows: RealTable,  # of the discrete flux through the facet opposite each vertex, over d
        sources: RealTable,  # tested with each vertex's hat function
        is_open: Indices,  # a bit for each facet with a boundary value
        slots: Indices,  # each cell's row of `given`
        given: RealTable,  # flows (vertex, j, b) that boundary data prescribe
        flows: RealTable,  # gains (j, b), less the discrete flux's
    ) -> int:
        """Returns the number of patches that fall apart, and so cannot be balanced."""
        owned, most = first.size - 1, 0
        for centre in range(owned):
            most = max(most, int(np.int64(first[centre + 1]) - np.int64(first[centre])))
        spare = most * stride  # the place of a flow out of the mesh
        gram, force = np.empty(most * d * d), np.empty(most)
        t, diagonal, spread, image = np.zeros((4, spare + 1))
        keys, others = np.empty(most * d, np.uint64), np.empty(most * width, np.uint32)
        near, far = np.empty((2, most * d * d), np.uint32)
        near_cell, far_cell = np.empty((2, most * d), np.uint32)
        ease, gradient, step, direction = np.empty((4, most * d * d))
        network, pivots = np.empty((most, most + 1)), np.empty(most)
        potential, work = np.zeros(most + 1), np.empty(3 * d)
        ring, ring_work = np.empty((most, 6), np.uint32), np.empty((most, 6))
        broken = 0
        for centre in range(owned):
            n, links, is_held = np.int64(first[centre + 1] - first[centre]), 0, False
            is_ring = d == 2 and find_ring(cells, seats, first[centre], n, ring)
            if is_ring and not has_data(ring, n, is_open, slots, given):
                solve_ring(ring, n, lengths, outflows, sources, ring_work, flows)
                continue
            for i in range(n):
                cell, a = divmod(np.int64(seats[first[centre] + i]), width)
                force[i] = sources[cell, a]
                _fill_gram(d, lengths, cell, a, gram, i * d * d)
                for b in range(width):
                    others[i * width + b] = cells[cell, (a + b) % width]
                for j in range(1, width):
                    row, facet = i * stride + (j - 1) * width, (a + j) % width
                    for b in range(width):
                        t[row + b] = 0.0
                        if b != j:
                            edge = edge_number(facet, (a + b) % width)
                            diagonal[row + b] = lengths[cell, edge] * (2 / (width * (d + 2)))
                            if slots[cell]:
                                place = (a * width + facet) * width + (a + b) % width
                                t[row + b] = given[slots[cell], place]
                    t[row] -= outflows[cell, facet]

                    # A link is a facet with free flows: to an earlier cell, or out of the mesh.
                    key, twin = _key(d, others, i * width, j), -1
                    keys[i * d + j - 1] = key
                    if is_open[cell] >> facet & 1:
                        is_held, far_cell[links] = True, n
                    else:
                        for k in range(i * d):
                            if keys[k] == key:
                                twin = k
                                break
                        if twin < 0:
                            continue
                        far_cell[links] = twin // d
                    near_cell[links], u = i, links * d
                    for b in range(width):
                        if b != j:
                            near[u], far[u] = row + b, spare
                            if twin >= 0:
                                for c in range(width):
                                    if others[twin // d * width + c] == others[i * width + b]:
                                        far[u] = twin * width + c
                            u += 1
                    links += 1

            count = links * d
            for i in range(n):
                for k in range(n + 1):
                    network[i, k] = 0.0
            for link in range(links):
                for u in range(link * d, link * d + d):
                    p, q = near[u], far[u]
                    ease[u] = 1 / (diagonal[p] + diagonal[q])
                    shift = (diagonal[q] * t[q] - diagonal[p] * t[p]) * ease[u]
                    t[p] += shift
                    t[q] -= shift
                    ends = near_cell[link], far_cell[link]
                    network[min(ends), max(ends)] += ease[u]
            broken += _eliminate(network, pivots, n) > 1 - is_held
            for i in range(n):
                total = force[i]
                for k in range(stride):
                    total += t[i * stride + k]
                potential[i] = -total
            _substitute(network, pivots, n, potential)
            for link in range(links):
                drop = potential[near_cell[link]] - potential[far_cell[link]]
                for u in range(link * d, link * d + d):
                    t[near[u]] += drop * ease[u]
                    t[far[u]] -= drop * ease[u]

            distance = 0.0
            for i in range(n):
                distance += _mass_product(d, gram, i, t, force[i], image, work)
            for u in range(count):
                gradient[u], direction[u] = image[near[u]] - image[far[u]], 0.0
            last = 1.0
            for _ in range(count - n + 1):
                for i in range(n + 1):
                    potential[i] = 0.0
                for link in range(links):
                    total = 0.0
                    for u in range(link * d, link * d + d):
                        total += gradient[u] * ease[u]
                    potential[near_cell[link]] += total
                    potential[far_cell[link]] -= total
                _substitute(network, pivots, n, potential)
                promise = 0.0
                for link in range(links):
                    drop = potential[near_cell[link]] - potential[far_cell[link]]
                    for u in range(link * d, link * d + d):
                        gradient[u] -= drop
                        step[u] = gradient[u] * ease[u]
                        promise += gradient[u] * step[u]
                if not promise > _GAIN * abs(distance):
                    break
                for k in range(n * stride):
                    spread[k] = 0.0
                for u in range(count):
                    direction[u] = promise / last * direction[u] - step[u]
                    spread[near[u]] += direction[u]
                    spread[far[u]] -= direction[u]
                curvature = 0.0
                for i in range(n):
                    curvature += _mass_product(d, gram, i, spread, 0.0, image, work)
                if not curvature > 0:
                    break
                length, last = promise / curvature, promise
                distance -= length * promise
                for k in range(n * stride):
                    t[k] += length * spread[k]
                for u in range(count):
                    gradient[u] += length * (image[near[u]] - image[far[u]])

            for i in range(n):
                cell, a = divmod(np.int64(seats[first[centre] + i]), width)
                for j in range(1, width):
                    for b in range(width):
                        place = (a + j) % width * width + (a + b) % width
                        flows[cell, place] += t[i * stride + (j - 1) * width + b]
        return broken

    return allocating_kernel(equilibrate)


@piece
def _key(d: int, others: Indices, start: int, j: int) -> np.uint64:
    """The vertices of facet j besides the centre, as one number."""
    if d == 1:
        return np.uint64(0)
    p, q = others[start + j % d + 1], others[start + (j + d - 2) % d + 1]
    return np.uint64(min(p, q)) << np.uint64(32) | np.uint64(max(p, q))


@piece
def _fill_gram(d: int, lengths: RealTable, cell: int, a: int, gram: Reals, start: int) -> None:
    """Of the edges from the centre, with the factor of the mass matrix."""
    for j in range(d):
        for k in range(d):
            p, q = (a + j + 1) % (d + 1), (a + k + 1) % (d + 1)
            twice = lengths[cell, edge_number(a, p)] + lengths[cell, edge_number(a, q)]
            if j != k:
                twice -= lengths[cell, edge_number(p, q)]
            gram[start + j * d + k] = twice * (0.5 / ((d + 1) * (d + 2)))


@piece
def _mass_product(
    d: int, gram: Reals, i: int, t: Reals, force: float, image: Reals, work: Reals
) -> float:
    """Test the field of cell i's flows, and the bubble of `force`, with each flow's field.

    Returns the product of the result with the flows. Vectors are in the edges from the centre.
    """
    start, width, bubble, total = i * d * (d + 1), d + 1, force * (-1 / (d + 3)), 0.0
    for k in range(d):  # the sum of the field's values at the vertices
        value = bubble
        for b in range(width):
            value -= t[start + k * width + b]
        for j in range(d):
            value += t[start + j * width + k + 1]
        work[k] = value
    for b in range(width):
        for k in range(d):
            value = work[k] - t[start + k * width + b]
            if b in (0, k + 1):
                value += bubble
            if b == k + 1:
                for j in range(d):
                    value += t[start + j * width + b]
            work[d + k] = value
        for j in range(d):
            value = 0.0
            for k in range(d):
                value += gram[(i * d + j) * d + k] * work[d + k]
            work[2 * d + j] = value
        for j in range(d):
            value = (work[2 * d + b - 1] if b else 0.0) - work[2 * d + j]
            image[start + j * width + b] = value
            total += value * t[start + j * width + b]
    return total


@piece
def _eliminate(network: RealTable, pivots: Reals, n: int) -> int:
    """Factorise a graph's Laplacian from its upper weights; node n is the ground.

    Nothing is subtracted, so a part without ground has a pivot of exactly zero. Returns their
    number. `pivots` gets the inverses.
    """
    floating = 0
    for i in range(n):
        total = 0.0
        for k in range(i + 1, n + 1):
            total += network[i, k]
        pivots[i] = 1 / total if total > 0 else 0.0
        floating += total == 0
        for j in range(i + 1, n):
            if network[i, j] > 0:
                share = network[i, j] * pivots[i]
                for k in range(j + 1, n + 1):
                    network[j, k] += share * network[i, k]
    return floating


@piece
def _substitute(network: RealTable, pivots: Reals, n: int, x: Reals) -> None:
    """From the nodes' inflows to their potentials, in place."""
    for i in range(n):
        share = x[i] * pivots[i]
        for j in range(i + 1, n):
            x[j] += network[i, j] * share
    x[n] = 0.0
    for i in range(n - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, n):
            total += network[i, j] * x[j]
        x[i] = total * pivots[i]
