"""A file for each format, which gives a `Sheet`. `sources.py` lists them."""
