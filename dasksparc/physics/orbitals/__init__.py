"""What is done to orbitals, on plain arrays: the Hamiltonian, its filter, Rayleigh-Ritz and occupations."""
