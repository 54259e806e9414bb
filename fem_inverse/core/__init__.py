"""Spaces, operators, results and errors: all that a solver may know of a model."""
