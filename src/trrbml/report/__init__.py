"""This package draws plots, and writes the HTML report."""
