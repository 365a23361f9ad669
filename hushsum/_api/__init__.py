"""The functions and classes that `hushsum` exports."""
