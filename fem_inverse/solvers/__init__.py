"""Minimisers at one α. None chooses α or builds a result, and none knows DOLFINx or a model."""
