"""Posing the phase models, the dipole and a user's model on a record."""
