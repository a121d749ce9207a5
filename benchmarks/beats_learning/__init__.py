"""Learn the beat detector's weights: `python -m benchmarks.beats_learning`."""
