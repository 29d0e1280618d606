"""The recursions on a grid's tables, as pure functions of arrays."""
