"""Beats: where they are, and of which type."""
