"""Fit the parameters of any declaration, with its states integrated out by the derived filter."""
