"""Slow, general solvers that check the fast ones."""
