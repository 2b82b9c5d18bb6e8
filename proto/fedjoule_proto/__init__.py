"""The wire protocol: `v1` holds the `.proto` files and their generated stubs."""
