"""Reading and writing scenarios, device lists and traces."""
