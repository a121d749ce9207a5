"""The default model on a record: its templates, its noise and its posterior."""
