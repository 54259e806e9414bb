"""What the readings say of point sources: the kind of their errors, the number of sources, and their deviations."""
