"""Train the user's app once, in a fresh process. `experiment --train` and `tune` share this."""
