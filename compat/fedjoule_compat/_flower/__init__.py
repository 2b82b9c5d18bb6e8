"""Flower's private parts, so that a new Flower release is checked in one place."""

from fedjoule_compat._app.seeding import seed_generators
from fedjoule_compat._flower.messages import (
    FlowerApp,
    decode_content,
    describe_exception,
    encode_content,
    parse_config,
    seal,
    view_content,
)
from fedjoule_compat._server_app.strategy_hooks import call_server_app, watching_strategies
from fedjoule_compat._server_app.superlink import installed_app_dir, keeping_identity
