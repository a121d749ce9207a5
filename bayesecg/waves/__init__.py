"""Delineation: from a recording and its beats to marks, intervals and waveforms."""
