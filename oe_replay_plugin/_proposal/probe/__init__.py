"""`init` for a silicon probe: its geometry, what its sites show, and the choices from that."""
