"""Transforms and linear algebra on batches of orbitals. Nothing here knows any physics."""
