"""Inverse heat conduction: a body's response, its short recursion, and the model built on both."""
