"""Flower's apps and messages, in the terms of our wire."""

from fedjoule_compat._app import decode_content, encode_content, parse_config, seed_generators
from fedjoule_compat._flower.messages import (
    FlowerApp,
    join_run,
    open_instruction,
    open_reply,
    seal,
)
