"""What is plainly wrong with a reading, by a name that a person can act on. `watch.py` lists the kinds."""
