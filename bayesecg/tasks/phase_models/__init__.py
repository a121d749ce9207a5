"""Denoising with the papers' phase models: their parameters chosen from the record, and their runs."""
