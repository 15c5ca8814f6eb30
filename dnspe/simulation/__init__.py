"""Running without sockets: one experiment or a study, here or on workers."""
