"""The default detector's views of a row. Each file has one function, from the config to a `ViewFunctions`."""
