"""The node process. It loads only numpy, pyzmq and msgpack, so that it suits a small board."""
