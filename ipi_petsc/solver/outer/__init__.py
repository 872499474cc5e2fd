"""The outer loop: the iterate, its accuracy, the referee that ends a run, and checkpoints."""
