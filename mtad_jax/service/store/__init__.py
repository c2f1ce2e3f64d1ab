"""What the state folder holds: the SQLite file, its records, and the models."""
