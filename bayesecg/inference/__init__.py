"""Filters, smoothers and fits, derived from a declaration. Knows no ECG."""
