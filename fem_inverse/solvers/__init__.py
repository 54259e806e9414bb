"""Method families. They import `core` alone, never DOLFINx or a model."""
