"""The one intake: clock, units, screening, blocks, and the signal processing that all jobs share."""
