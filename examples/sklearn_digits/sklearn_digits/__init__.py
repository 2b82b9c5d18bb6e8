"""Handwritten digits, learnt by a scikit-learn network."""
