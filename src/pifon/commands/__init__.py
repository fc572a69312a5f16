"""What the subcommands of `pifon` do. `pifon.cli` declares their options."""
