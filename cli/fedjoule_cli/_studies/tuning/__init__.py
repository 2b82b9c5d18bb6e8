"""`fedjoule tune`: the rounds and local steps that reach an accuracy on the least energy."""
