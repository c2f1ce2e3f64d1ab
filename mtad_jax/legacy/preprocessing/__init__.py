"""The preparation of formats 1 and 2."""
