"""From the cell that a user has to the magnetic cell that is computed."""
