"""Control theory on small dense arrays. Nothing here meets a sparse matrix."""
