"""The one record of what happened: a SQLite file in the state directory."""
