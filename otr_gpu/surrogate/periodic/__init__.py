"""The surrogate of a cell: its terms on a uniform mesh, their set-up, and the choice of mesh."""
