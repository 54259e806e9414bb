"""Plain data that passes between files, models and fits."""
