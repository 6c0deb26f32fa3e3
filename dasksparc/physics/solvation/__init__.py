"""A continuum solvent: the molecule's cavity, the charges on its surface, and the energy of its first shell."""
