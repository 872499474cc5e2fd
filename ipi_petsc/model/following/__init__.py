"""Following a policy through a model: at random, as a distribution, and off the grid."""
