"""Flower's app bundle (FAB), as orchestrators and agents read it. Only `building` needs Flower."""

from fedjoule_compat._bundle.reading import (
    MOST_BUNDLE_BYTES,
    BundleError,
    check_announced,
    digest_of_bundle,
    is_in_folder,
    read_bundle,
)
from fedjoule_compat._bundle.store import BundleStore
