"""The search for modes in a fixed number of slots, which a trace can run."""
