"""How nuclei move: constraints, optimisers, integrators, the elastic band and normal modes."""
