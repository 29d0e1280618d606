"""Proofs with a stated risk."""
