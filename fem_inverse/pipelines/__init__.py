"""Procedures that need both a model and a solver."""
