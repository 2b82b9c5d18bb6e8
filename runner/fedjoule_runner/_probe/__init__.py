"""Write a scenario from a few rounds that the connected devices run flat out."""
