"""The metrics of one block, whose momentum lies in the tangent space."""
