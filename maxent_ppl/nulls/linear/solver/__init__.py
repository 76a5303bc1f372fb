"""Finds a task's multipliers, in NumPy's float64. docs/methods.md derives the equations.

The package `gains` defines the terms G, gap and vertex.
"""
