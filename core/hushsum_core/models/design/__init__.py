"""The design matrix that all sites build alike: its layout, its coding and its whitening."""
