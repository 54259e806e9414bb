"""Mesh files: one reader to a format, then one clean-up for all."""
