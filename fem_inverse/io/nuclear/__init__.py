"""Nuclear-medicine files: one reader to a format, then one set of conventions for all."""
