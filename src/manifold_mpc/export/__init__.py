"""Controllers as C99."""
