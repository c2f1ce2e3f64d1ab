"""What is plainly wrong with a reading, by a name that a person can act on. A file for each kind."""
