"""Experiments on synthetic data: the audit of leaks, and the paper's evaluation."""
