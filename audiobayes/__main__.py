from audiobayes.cli import main

raise SystemExit(main())
