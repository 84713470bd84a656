"""Solvers that end on a vertex."""
