"""What happens in which order. Workflows name activities and do no I/O."""
