"""A conformance suite for the authors of policies. It needs no test framework.

from fedjoule.testing import assert_conforms

def test_my_policy():
    assert_conforms(MyPolicy)
"""

from fedjoule.testing._suite import Check, assert_conforms, check_policy

__all__ = ["Check", "assert_conforms", "check_policy"]
