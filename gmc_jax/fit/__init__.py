"""Pure fits of a metric to points and their forces: scales, charts, dense roots and funnels."""
