"""Reference cells: bases, quadrature, mortar embeddings and splitting patterns."""
