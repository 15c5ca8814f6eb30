"""What nodes and the coordinator share in order to talk: messages, the token and sockets."""
