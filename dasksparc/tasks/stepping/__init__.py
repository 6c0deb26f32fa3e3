"""What the tasks with several SCFs share."""
