"""A run's outcome, its file and its exports."""
