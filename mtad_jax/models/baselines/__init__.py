"""What a model should beat."""
