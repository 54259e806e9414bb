"""Linear fits with bounds or with a prior that is not quadratic, and guaranteed intervals."""
