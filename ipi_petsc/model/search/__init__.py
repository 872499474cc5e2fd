"""How a greedy step searches the actions: all of them, or those that a monotone policy allows."""
