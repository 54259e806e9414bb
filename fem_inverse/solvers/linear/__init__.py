"""Regularised L∞ and least-squares fits of linear models."""
