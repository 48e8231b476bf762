"""A mesh that is assembled in many blocks has the matrices that scikit-fem gives it in one."""

import numpy as np
import pytest
import skfem
from skfem.models import laplace, mass

from trrbml.fem import integrals


@pytest.mark.parametrize("numbers", [100, 1001])
def test_blocks_add_up_to_the_whole(numbers, monkeypatch):
    monkeypatch.setattr(integrals, "_NUMBERS_AT_ONCE", numbers)
    mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, 1, count) ** 2 for count in (5, 6, 7)))
    cells = np.random.default_rng(0).permutation(mesh.t.T)
    blocks = list(integrals.cell_matrices(mesh.p.T.copy(), "tetra", cells, "planar"))
    assert len(blocks) > 2
    basis = skfem.Basis(mesh, skfem.ElementTetP1())
    for parts, form in zip(zip(*blocks, strict=True), (mass, laplace), strict=True):
        whole = sum(part.toarray() for part in parts)
        assert whole == pytest.approx(form.assemble(basis).toarray(), abs=1e-13)
