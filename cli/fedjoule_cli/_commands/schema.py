"""`fedjoule schema`."""

import json


def command() -> None:
    """Print the JSON Schema of scenario files, for editors and validators.

    \b
    Examples:
      fedjoule schema > scenario.schema.json
    """
    from fedjoule._files import scenario_schema

    print(json.dumps(scenario_schema(), indent=2))
