"""The agents on the bench, in virtual time."""
