"""Where things are: the cell, its bases of plane waves and of functions on atoms, and its symmetry."""
