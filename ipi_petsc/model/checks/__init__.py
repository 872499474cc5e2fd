"""What makes pairs valid, and the errors that say why some are not."""
