"""The geometry of each space, and reading a user's position."""
