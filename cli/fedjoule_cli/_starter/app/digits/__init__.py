"""An ordinary Flower app: a small NumPy network learns handwritten digits."""
