"""Models made from a model: with other costs, fewer states, one policy, or in discrete time."""
