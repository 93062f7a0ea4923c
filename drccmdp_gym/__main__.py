from drccmdp_gym.cli import main

raise SystemExit(main())
