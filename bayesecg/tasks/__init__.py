"""Whole jobs: a record goes in, a Dataset comes out."""
