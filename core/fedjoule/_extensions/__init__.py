"""The contracts of policies and selectors, and how plugins are found."""

from fedjoule._extensions.discovery import (
    POLICY_GROUP,
    built_in_policy_names,
    describe_failure,
    describe_policies,
    did_you_mean,
    load_plugin,
    load_policy,
    plugin_names,
    policy_name,
    policy_names,
)
from fedjoule._extensions.policy_file import _run_source, is_file_reference, split_reference
