"""Fits and refits, which run in a process of their own."""
