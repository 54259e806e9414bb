"""How far a result can be trusted: deviations, samples, guaranteed intervals, and where to measure next."""
