"""How well the data fix the parameters."""
