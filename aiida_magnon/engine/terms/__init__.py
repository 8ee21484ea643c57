"""One term of the Hamiltonian per file, in Rydberg units."""
