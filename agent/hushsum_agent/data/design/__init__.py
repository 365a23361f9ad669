"""From a party's table to its rows of the design matrix."""
