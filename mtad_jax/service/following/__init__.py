"""Following Prometheus over time: each step, the gaps that are left, their late rows, and changed queries."""
