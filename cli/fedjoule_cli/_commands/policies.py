"""`fedjoule policies`."""

from fedjoule._notices import print_warning
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside, print_json
from fedjoule_cli._terminal.tables import figures_table, print_table


def command(as_json: JsonOption = False) -> None:
    """List the installed policies.

    A plugin that cannot be loaded is listed too, with the reason.

    \b
    Examples:
      fedjoule policies
      fedjoule policies --json
    """
    from fedjoule._extensions import describe_policies

    with plugin_output_aside():
        policies = describe_policies()
    if as_json:
        print_json(policies)
    else:
        table = figures_table("policy")
        table.add_column("access")
        table.add_column("summary", overflow="fold")
        for policy in policies:
            summary = "cannot be loaded" if policy["error"] else policy["summary"]
            table.add_row(policy["name"], policy["access"] or "-", summary)
        print_table(table)
    for policy in policies:
        if policy["error"]:
            print_warning(policy["error"])
