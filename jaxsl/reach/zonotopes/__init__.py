"""Zonotopes that are carried along the linearised flow."""
