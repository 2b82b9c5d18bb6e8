"""A Flower app in PyTorch: the paper's CNN learns handwritten digits."""
