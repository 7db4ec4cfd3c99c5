"""What differs for the mean fields of a cell: their basis, start, response and surrogate."""
