"""What is assumed of the unknown before any reading: the priors, their weights, and bounds."""
