"""Linear response: the operators of Casida's equation, on response orbitals that live on the grid."""
