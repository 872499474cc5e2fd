"""Each criterion turns its problem into ones that the outer loop solves, and the answers back."""
