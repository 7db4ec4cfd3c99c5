"""Arrays of any library on any device, and the few transfers between it and the host."""
