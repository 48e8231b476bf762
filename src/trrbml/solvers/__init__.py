"""Solvers for sparse linear systems, behind one protocol."""
