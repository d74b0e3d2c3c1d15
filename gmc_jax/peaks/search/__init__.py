"""The search for modes that comes before a warm-up on the host, and what follows from it."""
