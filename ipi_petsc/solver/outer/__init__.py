"""The outer loop: the iterate, its accuracy, the rule that ends a run, and checkpoints."""
