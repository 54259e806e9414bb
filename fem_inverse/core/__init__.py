"""Spaces, operators, errors, linear solvers and collective helpers: what every other part needs."""
