"""How far noise can carry a state from its noise-free path, but for a stated risk."""
