"""`mlsa list`."""

from mlsa_dist.cli.columns import print_columns
from mlsa_dist.cli.workflows import description, workflows


def command() -> None:
    """List the methods, the catalog's problems and the shipped workflows."""
    from mlsa_dist import catalog
    from mlsa_dist.methods import all_methods

    sections = {
        "Methods": {
            name: (method.__doc__ or "").strip().partition("\n")[0].rstrip(".")
            for name, method in all_methods().items()
        },
        "Problems, with their targets": {
            name: f"{problem.description.rstrip('.')} ({', '.join(problem.targets)})"
            for name, problem in catalog.problems().items()
        },
        "Workflows, for mlsa init FOLDER --from NAME": {
            name: description(path) for name, path in workflows().items()
        },
    }
    for position, (heading, entries) in enumerate(sections.items()):
        print(f"\n{heading}" if position else heading)
        print_columns([["", name, entries[name]] for name in sorted(entries)], left=3)
