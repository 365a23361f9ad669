"""Watching a coordinator: the live page, Prometheus metrics and metrics.jsonl."""
