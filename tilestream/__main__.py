from tilestream.cli import main

raise SystemExit(main())
