"""Draws from the posterior of a fit, on the cheapest tier that is accurate enough."""
