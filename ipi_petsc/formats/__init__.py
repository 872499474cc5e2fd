"""Reading and writing models, and writing tables."""
