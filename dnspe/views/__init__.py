"""A result as words, tables and charts. The terminal, the figures and the pages all show these."""
