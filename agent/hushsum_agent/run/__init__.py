"""Taking part in a run: the session with the coordinator, its attempts and their tasks."""
