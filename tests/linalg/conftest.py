import pytest

from trrbml import _kernels
from trrbml.solvers import backends


@pytest.fixture(params=["portable", "avx2", "avx512"])
def variant(request, monkeypatch):
    if request.param not in _kernels.VARIANTS:
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setattr(_kernels, "VARIANT", _kernels.VARIANTS[request.param])
    return _kernels.VARIANT


@pytest.fixture(params=["cholmod", "superlu"])
def backend(request, monkeypatch):
    if request.param == "cholmod" and not backends.cholmod():
        pytest.skip("scikit-sparse is not installed")
    monkeypatch.setenv("TRRBML_BACKEND", request.param)
    return request.param
