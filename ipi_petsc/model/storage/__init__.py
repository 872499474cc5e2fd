"""How a rank's pairs are held: all in a list, or computed from their source whenever they are needed."""
