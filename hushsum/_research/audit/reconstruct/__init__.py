"""Reconstructions. Each works from a `View` alone, and none imports the truth or the recorder."""
