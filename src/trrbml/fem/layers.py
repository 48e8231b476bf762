"""Build the 1D mesh of a layered body."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.fem.mesh import Mesh

_BYTES_PER_CELL = 600
"""Assembling a 1D problem takes about this much memory for each cell."""
_THINNEST = 1e-12
"""A cell below this fraction of its coordinate would be lost in rounding."""


def layered_mesh(layers: Sequence[tuple[str, float, int]], start: float) -> Mesh:
    """Mesh each layer, given as (name, thickness, cells), with equal cells from ``start``.

    Layers of one name form one region.
    """
    total = sum(cells for _, _, cells in layers)
    limits.check_count("[mesh] layers, cells", total, limits.MAX_CELLS, "cells")
    limits.check_memory("[mesh] layers, cells", _BYTES_PER_CELL * total)
    pieces, rows, first = [np.array([start])], defaultdict(list), 0
    for name, thickness, cells in layers:
        if not thickness / cells > _THINNEST * abs(start):
            raise InputError(
                f"[mesh] layers: the cells of {name!r} are too thin to tell apart at x = {start:g}"
            )
        pieces.append(np.linspace(start, start + thickness, cells + 1)[1:])
        rows[name].append(np.arange(first, first + cells))
        start, first = start + thickness, first + cells
    return Mesh(
        np.concatenate(pieces)[:, None],
        {"line": np.arange(total)[:, None] + np.arange(2)},
        {name: {"line": np.concatenate(parts)} for name, parts in rows.items()},
        {"left": {"vertex": np.array([[0]])}, "right": {"vertex": np.array([[total]])}},
    )
