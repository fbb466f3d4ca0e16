"""Results to files: CF metadata, streaming, and writes that either finish or change nothing."""
