"""HTML: the report and the live page."""
