"""The user's own regression data: arrays and tables."""
