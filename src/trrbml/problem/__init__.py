"""What the user states: checked once, then immutable."""
