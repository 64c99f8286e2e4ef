"""How each part of the state moves from one step to the next."""
