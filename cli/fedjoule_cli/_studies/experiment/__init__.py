"""`fedjoule experiment`: every policy with every seed, and what each saves."""
