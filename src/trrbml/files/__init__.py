"""Meshes, logs and problem files in; fields and tables out."""
