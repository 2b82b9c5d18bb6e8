"""What can be checked without installing. .ci/check-agent installs it, and measures it."""

import tomllib

from support.programs import REPOSITORY


def test_the_agent_alone_asks_for_the_versions_and_the_command_of_the_plain_install():
    plain, light = (
        tomllib.loads((REPOSITORY / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "device_agent")
    )
    for need in light["dependencies"]:
        assert any(need.startswith(theirs) for theirs in plain["dependencies"]), need
    for extra, needs in light.get("optional-dependencies", {}).items():
        assert needs == plain["optional-dependencies"][extra]
    assert light["scripts"] == {"fedjoule-agent": plain["scripts"]["fedjoule-agent"]}
    assert light["requires-python"] == plain["requires-python"]
