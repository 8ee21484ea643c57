"""What χ says of a magnet: peaks, modes, branches, stiffness and exchange."""
