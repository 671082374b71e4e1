"""Python imports this as it starts, since `network_guard.install` puts the folder on its path."""

import network_guard

network_guard.guard_interpreter()
