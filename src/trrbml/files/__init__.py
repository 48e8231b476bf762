"""This package reads meshes, logs and problem files, and writes fields and tables."""
