"""Exact changes of variables: forward, inverse and log Jacobian. Warm-up fits them."""
