"""From a party's file to its rows of the design matrix."""
