"""The trust-region optimiser and its result."""
