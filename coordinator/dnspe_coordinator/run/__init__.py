"""A run over sockets. `protocol` decides, and `session` joins it to ZeroMQ, processes and files."""
