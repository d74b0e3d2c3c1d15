"""The metrics that only the host can try, since each changes the shape of the loop."""
