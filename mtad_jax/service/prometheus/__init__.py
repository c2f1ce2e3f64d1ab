"""The clients of Prometheus and Alertmanager."""
