"""Real receivers: their file formats, one grid for them all, and what their spectra show."""
