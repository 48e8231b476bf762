"""The full and the reduced model of linear, symmetric problems, and their error bounds."""
