"""The outer loop: its iterate, the sweeps that act on it, its tolerance, the rule that ends it, and checkpoints."""
