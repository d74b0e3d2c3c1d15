"""A first call and a later one, against the peers."""
