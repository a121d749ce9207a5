"""What a model is, and what tracing one reveals. Knows no ECG."""
