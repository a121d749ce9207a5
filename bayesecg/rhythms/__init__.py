"""The rhythm: fibrillation, the kind of each beat, and heart rate variability."""
