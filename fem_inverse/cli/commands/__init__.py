"""The commands and their settings."""

from __future__ import annotations

from fem_inverse.cli.commands.gravity import GRAVITY
from fem_inverse.cli.commands.heat import HEAT
from fem_inverse.cli.commands.sites import COEFFICIENT, SOURCE
from fem_inverse.cli.commands.spect import SPECT

COMMANDS = {command.name: command for command in (SOURCE, HEAT, COEFFICIENT, SPECT, GRAVITY)}
