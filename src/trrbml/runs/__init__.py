"""Whole fits: their results, checkpoints and stored files, from one start or many."""
