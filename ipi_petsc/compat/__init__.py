"""What exists only so that the programs and the pickles of earlier releases keep working."""
