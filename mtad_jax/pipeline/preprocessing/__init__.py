"""From readings to the rows that a model sees."""
