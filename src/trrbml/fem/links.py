"""The heat that lumped nodes store and receive, and that links and contacts conduct."""

import numpy as np
import scipy.sparse as sp

from trrbml.fem.body import Body
from trrbml.fem.integrals import shape_products
from trrbml.fem.profiles import parts
from trrbml.fem.sums import MatrixSum, VectorSum
from trrbml.problem.coefficients import Product


def add_nodes(body: Body, mass: MatrixSum, loads: VectorSum) -> None:
    for name, node in body.model.nodes.items():
        at = np.array([body.nodes[name]])
        mass.add(node.capacity, sp.coo_array((np.ones(1), (at, at)), shape=mass.shape))
        if node.power:
            loads.add(Product(), parts(node.power), np.ones(1), at)


def add_links(body: Body, stiffness: MatrixSum) -> None:
    """Add each conductance times the integral of the squared difference across its link."""
    model, shape = body.model, stiffness.shape
    for link in model.links.values():
        assert link.conductance
        first, second = ([body.nodes[name]] * 2 for name in (link.first, link.second))
        stiffness.add(link.conductance, _across(np.ones(1), first, second, shape))
    for name, boundary in model.boundaries.items():
        for attachment in boundary.attachments:
            for unit in body.surface.mass(name):
                own, node = [unit.row, unit.col], [body.nodes[attachment.node]] * 2
                stiffness.add(attachment.conductance, _across(unit.data, own, node, shape))
    for _, conductance, kind, *sides in body.interfaces:
        products = shape_products(model.mesh.points, kind, sides[0], model.symmetry)
        near, far = ([nodes[:, :, None], nodes[:, None]] for nodes in sides)
        stiffness.add(conductance, _across(products, near, far, shape))


def _across(entries: np.ndarray, near: list, far: list, shape: tuple[int, int]) -> sp.coo_array:
    """Return [[M, -M], [-M, M]], given M's entries, and their rows and columns on each side."""
    blocks = [
        np.broadcast_arrays(entries if first is second else -entries, first[0], second[1])
        for first in (near, far)
        for second in (near, far)
    ]
    data, rows, columns = (np.concatenate([b[i].ravel() for b in blocks]) for i in range(3))
    return sp.coo_array((data, (rows, columns)), shape=shape)
