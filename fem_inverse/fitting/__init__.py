"""The one way from readings to a result: data terms, the path in α, its rules, noise and outliers."""
