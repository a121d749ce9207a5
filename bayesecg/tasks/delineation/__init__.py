"""The steps of delineation: from a recording and its R peaks to marks, intervals and waveforms."""
