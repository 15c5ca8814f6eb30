"""A live network's sweeps and faults in one SQLite file, which is a set of recordings."""
