"""Each shape that a Flower app may take, and each strategy that Flower ships, in one app."""
