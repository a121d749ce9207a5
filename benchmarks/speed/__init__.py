"""Speed and memory: each module's measure() returns its figures."""
