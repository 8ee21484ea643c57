"""One term of the Hamiltonian per file, in Rydberg units. `term.py` says what they have in common."""
