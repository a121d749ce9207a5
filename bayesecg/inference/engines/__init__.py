"""One step forward and one step back, one engine a file."""
