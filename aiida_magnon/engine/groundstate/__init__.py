"""The Kohn-Sham ground state: its Hamiltonian, eigenstates, occupations and self-consistency."""
