"""A regression over sites that keep their rows."""
