"""What follows from a ground state or its vibrations: charges, densities of states, spectra and thermochemistry."""
