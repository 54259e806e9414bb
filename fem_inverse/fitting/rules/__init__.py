"""The rules that choose α. Each asks a path for minimisers."""
