"""The method as Le Coënt and Fribourg state it."""
