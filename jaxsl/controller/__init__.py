"""The controller: its lookups, its file and its exports."""
