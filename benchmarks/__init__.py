"""Accuracy and speed, measured on real recordings and beside peers."""
