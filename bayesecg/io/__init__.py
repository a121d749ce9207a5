"""Reading recordings, and storing results."""
