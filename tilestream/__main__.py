"""The `tilestream` command, as `python -m tilestream`."""

from tilestream.cli import main

raise SystemExit(main())
