"""The five papers' models, a file each."""
