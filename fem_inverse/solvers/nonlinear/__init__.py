"""Tikhonov minimisation for nonlinear models: fixed-point iterations and descent, with continuation in α."""
