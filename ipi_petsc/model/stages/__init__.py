"""Models whose data change with the stage."""
