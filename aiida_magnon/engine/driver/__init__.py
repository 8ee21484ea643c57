"""A run from its input through the q-points and checkpoints to its results."""
