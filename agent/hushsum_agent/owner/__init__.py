"""What the owner of the data permits."""
