import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The tests run side by side, where BLAS threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["portable", "avx2", "avx512"])
def variant(request, monkeypatch):
    from trrbml import _kernels  # NumPy may load only after the setting above.

    if request.param not in _kernels.VARIANTS:
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setattr(_kernels, "VARIANT", _kernels.VARIANTS[request.param])
    return _kernels.VARIANT


@pytest.fixture(params=["cholmod", "superlu"])
def backend(request, monkeypatch):
    from trrbml.solvers import backends

    if request.param == "cholmod" and not backends.cholmod():
        pytest.skip("scikit-sparse is not installed")
    monkeypatch.setenv("TRRBML_BACKEND", request.param)
    return request.param


@pytest.fixture(scope="session")
def samples():
    """The public samples, which are not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("the public samples are not in ../shared/samples")
    return folder
