"""The full, reduced and kernel tiers, and their error bounds."""
