"""Discretisations of time, the basis in time, and the solvers of all steps at once."""
