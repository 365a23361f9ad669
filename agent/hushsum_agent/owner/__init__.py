"""The owner of the data: their site file and policy, the guards, and the ledger of what ran."""
