"""The steps that apply what an operator knows. They learn nothing in `fit`, so they suit any fitted model."""
