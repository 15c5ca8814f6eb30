collect_ignore = ["without_posix"]  # Importing it would cripple the test process itself.
