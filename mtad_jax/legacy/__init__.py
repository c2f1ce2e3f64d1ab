"""Keeps programs written against a release working. No other part of the package uses it."""
