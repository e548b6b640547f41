"""Random streams, and the normals that are drawn from them."""
