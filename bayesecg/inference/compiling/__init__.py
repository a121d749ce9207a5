"""Tape, loops, packing and XLA's hints: speed, and no statistics."""
