"""Moving all parameters along one flat vector: motions, a tree of poses, and a funnel's chart."""
