"""The search for point sources. Rank 0 leads it, and every rank answers for its part of the region."""
