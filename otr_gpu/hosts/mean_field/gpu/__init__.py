"""The gpu4pyscf side of the mean-field host. It is imported when such an object arrives."""
