"""The methods. Each sets up a minimiser for a fit, and lets the rule choose along its path."""
