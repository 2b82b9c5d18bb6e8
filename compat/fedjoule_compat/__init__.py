"""All use of Flower's private parts, and the worker that runs a `ClientApp`."""
