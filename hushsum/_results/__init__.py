"""What a run found, as a record and as text."""
