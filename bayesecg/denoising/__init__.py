"""The entry points that choose between `heart` and `papers`: denoise, live, and fit."""
