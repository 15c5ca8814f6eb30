"""One module for each family of sweep files. Each turns a stream into `Piece`s; `reader` chooses among them."""
