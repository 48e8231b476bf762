"""Fast, certified parameter estimation for heat and diffusion models."""
