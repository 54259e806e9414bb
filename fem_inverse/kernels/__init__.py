"""Compiled loops, and the recursion in time that a model and a solver share."""
