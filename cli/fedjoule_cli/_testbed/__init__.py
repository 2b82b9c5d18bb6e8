"""Emulated devices on a network of their own, made of network namespaces."""
