"""The standard measurements of a record: intervals, axes and amplitudes of its dominant beat."""
