"""The `edge-controller` command."""

from importlib import import_module

import click

from edge_controller.base.cli import Commands

# Each is NAME_command in its module. Only that is loaded, so that `run` is small and `stop` quick.
_MODULES = {
    **dict.fromkeys(("check", "probe", "release", "scan", "service"), "cli.site_commands"),
    "commission": "cli.commission",
    "export": "cli.export",
    "install": "cli.install",
    "fleet": "cli.fleet",
    **dict.fromkeys(("forget", "resume", "stop"), "cli.stop"),
    "run": "cli.run",
    "set": "cli.change",
}


class _OnDemand(Commands):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *_MODULES})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For a name that is no command's, click suggests from those that are loaded.
        for name in {cmd_name} & {*self.list_commands(ctx)} or _MODULES:
            if name in self.commands:
                continue
            module = import_module(f"edge_controller.{_MODULES[name]}")
            self.add_command(getattr(module, f"{name}_command"))
        return super().get_command(ctx, cmd_name)


@click.group(cls=_OnDemand)
@click.version_option(package_name="voltwarden")
def main() -> None:
    """Hold a site's voltage within limits by steering its SunSpec inverters."""
