"""The parts of mains removal: each model's preparation, offline and live."""
