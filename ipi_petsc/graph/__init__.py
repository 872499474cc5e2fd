"""What a model's graph alone decides, on one rank: components, end components and reachability."""
