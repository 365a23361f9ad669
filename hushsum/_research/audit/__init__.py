"""`hushsum audit`: record local runs on synthetic data, and measure what one viewer can learn.

Recording lives in this package's own roles, so no flag or study key of a real run reaches it.
"""
