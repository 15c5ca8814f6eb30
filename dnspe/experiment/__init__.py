"""From settings and a source to a checked experiment, and from estimates to a result."""
