"""Plain signal processing: beats, phase, baseline, noise."""
