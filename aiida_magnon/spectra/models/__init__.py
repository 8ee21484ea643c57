"""χ(z) from chains, reduced models and q-meshes."""
