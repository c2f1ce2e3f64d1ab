"""The steps from a model's residuals to a score. docs/auto.md explains them."""
