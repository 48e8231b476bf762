"""Factorisations, orthogonalisation, Krylov spaces and the basis in time."""
