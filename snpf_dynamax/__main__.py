"""``python -m snpf_dynamax``."""

from snpf_dynamax.cli import main

raise SystemExit(main())
