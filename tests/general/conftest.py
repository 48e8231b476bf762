from linalg.conftest import backend, variant

__all__ = ["backend", "variant"]
