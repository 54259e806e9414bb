"""Forward problems. They never import a solver."""
